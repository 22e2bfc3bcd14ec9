"""Random crops of the patches, and the loss on them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import cv2
import numpy as np
import torch
from torch.nn import functional

from napari_cfm.models.network.weights import DARKNESS_SCALE
from training.context.model import ContextNet
from training.context.patches import UNKNOWN, Patch
from training.nuclei.staining import photographed, varied_he
from training.textures import log_uniform

MAIN_MIX = {
    "colon cancer": 2.3,
    "benign colon": 1.1,
    "adenoma": 0.7,
    "breast": 1.2,
    "masked": 1.3,
    "atlas benign": 2.6,
    "atlas cancer": 1.2,
}
ORGANS_MIX = {name: share * 0.3 for name, share in MAIN_MIX.items()} | {
    "atlas benign": 3,
    "atlas cancer": 0.6,
    "ocelot": 13,
}
_CROPS, _SIDE_PX = 12, 192
_SURENESS, _LOOKS_WEIGHT = 0.98, 1.5

Batch = tuple[torch.Tensor, torch.Tensor, torch.Tensor, list[str]]


def drawer(patches: Sequence[Patch], mix: Mapping[str, float]) -> Callable[[np.random.Generator], Batch]:
    """Each kind has its share of the crops. Within it, size and rare patients count for more."""
    kinds, of_patient = np.array([each.kind for each in patches]), Counter(each.patient for each in patches)
    sizes = np.array([len(each.pixels) / np.sqrt(of_patient[each.patient]) for each in patches])
    chances = np.array(
        [
            mix[each.kind] * size / sizes[kinds == each.kind].sum()
            for each, size in zip(patches, sizes, strict=True)
        ]
    )

    def draw(random: np.random.Generator) -> Batch:
        chosen = [patches[at] for at in random.choice(len(patches), _CROPS, p=chances / chances.sum())]
        images, labels, looks = (
            torch.from_numpy(np.stack(each)).permute(0, 3, 1, 2)
            for each in zip(*(_crop(each, random) for each in chosen), strict=True)
        )
        return images, labels, looks, [each.organ for each in chosen]

    return draw


def _crop(patch: Patch, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    angle, scale, mirror = (
        random.uniform(0, 2 * np.pi),
        log_uniform(random, 0.75, 1.33),
        random.choice([-1, 1]),
    )
    turn = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [1, mirror]
    size = np.array(patch.pixels.shape[1::-1])
    margin = np.minimum(_SIDE_PX / 2, size / 2 - 8)
    matrix = np.column_stack(
        [turn, random.uniform(margin, size - margin) - turn @ np.full(2, (_SIDE_PX - 1) / 2)]
    )
    pixels, labels = (
        cv2.warpAffine(
            each, matrix, (_SIDE_PX,) * 2, flags=way | cv2.WARP_INVERSE_MAP, borderMode=cv2.BORDER_REFLECT
        )
        for each, way in ((patch.pixels, cv2.INTER_CUBIC), (patch.labels, cv2.INTER_NEAREST))
    )
    if random.random() < 0.9:
        density = varied_he(pixels, random) * np.float32(log_uniform(random, 0.8, 1.35))
        pixels = photographed(
            density + random.normal(0, 0.03, 3).astype(np.float32), random, random.uniform(235, 275)
        )
    darkness = np.pad((255 - pixels) * np.float32(DARKNESS_SCALE), ((0, 0), (0, 0), (0, 1)))
    return darkness, labels, _looks_in(patch, matrix)


def _looks_in(patch: Patch, matrix: np.ndarray) -> np.ndarray:
    """At a sixteenth of the crop that `matrix` takes from the patch's pixels."""
    centres = np.argwhere(np.ones((_SIDE_PX // 16,) * 2))[:, ::-1] * 16 + 7.5
    scale = np.divide(patch.looks.shape[1::-1], patch.pixels.shape[1::-1])
    places = ((centres @ matrix[:, :2].T + matrix[:, 2] + 0.5) * scale - 0.5).astype(np.float32)
    places = places.reshape(_SIDE_PX // 16, -1, 2)
    return cv2.remap(patch.looks, *places.transpose(2, 0, 1), cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def errors(network: ContextNet, batch: Batch) -> torch.Tensor:
    """Of epithelium, of cancer in any organ, of cancer in the crop's own organ, and of the looks."""
    images, labels, looks, organs = batch
    known = functional.avg_pool2d((labels != UNKNOWN).float(), 4)
    wanted = functional.avg_pool2d((labels == 1).float(), 4) / known.clamp(min=1e-3)
    wanted = 0.5 + (wanted - 0.5) * _SURENESS
    logits, departures, guessed_looks = network(images)
    is_own = torch.tensor([[organ == each for each in network.organs] for organ in organs]).float()[
        ..., None, None
    ]
    own = logits[:, 1] + (departures * is_own).sum(1)

    def error(guess: torch.Tensor, place: int) -> torch.Tensor:
        return functional.binary_cross_entropy_with_logits(guess, wanted[:, place], known[:, place])

    of_labels = 0.7 * error(logits[:, 0], 0), 0.6 * error(logits[:, 1], 1), 0.4 * error(own, 1)
    return torch.stack([*of_labels, _LOOKS_WEIGHT * functional.mse_loss(guessed_looks, looks)])
