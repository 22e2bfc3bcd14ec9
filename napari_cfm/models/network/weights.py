"""The networks that ship in this package and in others. One that was released stays, since models name it."""

import os
import re
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from napari_cfm.base.errors import CfmError
from napari_cfm.base.graph import Layer
from napari_cfm.models.organs import ORGANS_PACKAGE

CURRENT, CURRENT_CONTEXT = "nuclei-2", "context-1"
FOLDER = Path(__file__).with_name("released")
FEATURES, CONTEXT_FEATURES = ("quarter", "eighth", "sixteenth"), "context"
STRIDES, CONTEXT_STRIDE = (4, 8, 16), 16
"""In analysis pixels."""
MAP_LEVELS = (0.05, 140)  # the scale and the zero of the bytes that hold the maps' log odds
DARKNESS_SCALE = 1 / 128  # the tissue network's input is 255 less each colour, so that glass is 0


class NetworkHeader(BaseModel):
    layers: list[Layer]
    scales: list[float]
    """What one step of a byte is worth in each of `FEATURES`."""
    least_peak: float
    credit: str
    patients: list[str]
    """Those whose marked cells it learnt from."""
    knows_ihc: bool = False
    """Whether it takes `immuno_contrast`, and names cells in IHC."""
    least_ihc_peak: float | None = None


class ContextHeader(BaseModel):
    layers: list[Layer]
    scale: float
    organs: list[str]
    credit: str


@dataclass(frozen=True, eq=False)
class ContextNetwork:
    """The tissue network. It sees H&E at 1 µm per pixel, and describes the tissue around every 8 µm."""

    name: str
    stem: Path
    description: ContextHeader
    arrays: dict[str, np.ndarray]

    def logits(self, level: np.ndarray, head: str) -> np.ndarray:
        """For the bytes of its features: the log odds of "epithelium", of "benign" epithelium, or
        of an organ's cancer.
        """
        weights = self.arrays[f"head.{head}"]
        return level.astype(np.float32) @ (weights[:-1] * np.float32(self.description.scale)) + weights[-1]


@dataclass(frozen=True, eq=False)
class Network:
    """The nucleus network, perhaps with a tissue network whose features follow its own.

    Models see the features as (value - `mean`) / `spread`. `arrays` are float32.
    """

    name: str
    stem: Path
    description: NetworkHeader
    arrays: dict[str, np.ndarray]
    context: ContextNetwork | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        return self._joined("mean")

    @cached_property
    def spread(self) -> np.ndarray:
        return self._joined("spread")

    @property
    def widths(self) -> list[int]:
        channels = {layer.name: layer.channels for layer in self.description.layers}
        return [channels[name] for name in FEATURES] + (
            [len(self.context.arrays["mean"])] if self.context else []
        )

    @property
    def strides(self) -> list[int]:
        return [*STRIDES, *([CONTEXT_STRIDE] if self.context else [])]

    @property
    def scales(self) -> list[float]:
        return self.description.scales + ([self.context.description.scale] if self.context else [])

    @property
    def feature_count(self) -> int:
        return len(self.mean)

    def by_depth(self, values: np.ndarray) -> list[np.ndarray]:
        """(features, ...) split into the parts that `widths` gives."""
        return np.split(values, np.cumsum(self.widths)[:-1])

    def rays(self, features: np.ndarray) -> np.ndarray:
        """(n, 32) lengths in analysis pixels, from the features at the centres of nuclei."""
        arrays = self.arrays
        own = features[:, : len(arrays["mean"])] * arrays["spread"] + arrays["mean"]
        hidden = own @ arrays["outlining.0.weight"].T + arrays["outlining.0.bias"]
        logs = np.maximum(hidden, 0) @ arrays["outlining.2.weight"].T + arrays["outlining.2.bias"]
        return np.exp(np.clip(logs, 0, 4))

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([self.arrays[name], *([self.context.arrays[name]] if self.context else [])])


def current_network() -> Network:
    """The nucleus network. `CFM_NETWORK` names another, to try a new one out."""
    return network_named(os.environ.get("CFM_NETWORK") or CURRENT)


def network_for(stain: str) -> Network:
    """What new models learn on: for H&E, the tissue network too."""
    return (
        network_named(f"{current_network().name}+{CURRENT_CONTEXT}") if stain == "he" else current_network()
    )


@cache
def network_named(name: str) -> Network:
    """Such as "nuclei-2", or with a tissue network "nuclei-2+context-1"."""
    if "+" in name:
        own, context = name.split("+", 1)
        return replace(network_named(own), name=name, context=_context_named(context))
    stem, description, arrays = _stored(name)
    return Network(name, stem, NetworkHeader.model_validate_json(description), arrays)


@cache
def _context_named(name: str) -> ContextNetwork:
    stem, description, arrays = _stored(name)
    for layer in [each.removesuffix(".step") for each in arrays if each.endswith(".step")]:
        arrays[f"{layer}.weight"] *= arrays[f"{layer}.step"][:, None, None, None]  # they are stored as bytes
    return ContextNetwork(name, stem, ContextHeader.model_validate_json(description), arrays)


def network_folders() -> list[Path]:
    """That of `CFM_NETWORKS`, this package's, and those of the packages that add networks."""
    return [*([Path(own)] if (own := os.environ.get("CFM_NETWORKS")) else []), FOLDER, *_added_folders()]


@cache
def _added_folders() -> list[Path]:
    return [Path(each.load()) for each in entry_points(group="napari_cfm.networks")]


def _stored(name: str) -> tuple[Path, str, dict[str, np.ndarray]]:
    is_name = re.fullmatch(r"[\w-]{1,40}", name)
    found = [folder / name for folder in network_folders() if is_name and (folder / f"{name}.npz").exists()]
    if not found and name.startswith("organs-"):
        raise CfmError(f"It needs the network {name[:40]!r}. Install or upgrade {ORGANS_PACKAGE}.")
    if not found:
        raise CfmError(f"It needs the network {name[:40]!r}, which this napari-cfm lacks. Upgrade to use it.")
    with np.load(f"{found[0]}.npz", allow_pickle=False) as stored:
        arrays = {key: stored[key].astype(np.float32) for key in stored.files if key != "description"}
        return found[0], str(stored["description"]), arrays
