"""What a marker model learns: a level from the networks' features."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_cfm.models.cell.classifier import Classifier

_EVEN = np.full(1, 0.5, np.float32)


@dataclass(frozen=True, eq=False)
class Head(Classifier):
    """level = features @ weights + biases + max(features @ hidden + thresholds, 0) @ outputs.

    `hidden` is (features, units). A linear head has no units.
    """

    hidden: np.ndarray
    thresholds: np.ndarray
    outputs: np.ndarray

    @classmethod
    def linear(cls, weights: np.ndarray, biases: np.ndarray) -> Self:
        none = np.zeros(0, np.float32)
        return cls(weights, biases, _EVEN, np.zeros((len(weights), 0), np.float32), none, none)

    @classmethod
    def from_table(cls, table: np.ndarray) -> Self:
        weights, biases, outputs = table[:-2], table[-2], table[-1]
        return cls(weights[:, :1], biases[:1], _EVEN, weights[:, 1:], biases[1:], outputs[1:])

    def table(self) -> np.ndarray:
        """float32 (features + 2, 1 + units): the weights, biases and outputs of all its sums."""
        return np.vstack([*self.first_layer(), np.append(np.float32(1), self.outputs)], dtype=np.float32)

    def first_layer(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and biases of the sums that `levels` takes."""
        return np.hstack([self.weights, self.hidden]), np.append(self.biases, self.thresholds)

    def levels(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., 0] + np.maximum(sums[..., 1:], 0) @ self.outputs

    def logits(self, features: np.ndarray) -> np.ndarray:
        weights, biases = self.first_layer()
        return self.levels(features @ weights + biases)[..., None]

    def gradients(self, features: np.ndarray) -> np.ndarray:
        """(n, features): how the level rises with each of them, there."""
        is_active = features @ self.hidden + self.thresholds > 0
        return self.weights.T + (is_active * self.outputs) @ self.hidden.T

    def rescaled(self, zero: float, unit: float) -> Self:
        """Its level less `zero`, in steps of `unit`."""
        return replace(
            self, weights=self.weights / unit, biases=(self.biases - zero) / unit, outputs=self.outputs / unit
        )
