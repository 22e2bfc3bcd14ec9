"""Model-made labels for what people did not label: outlines in the breast set, and classes elsewhere."""

from collections.abc import Iterator

import cv2
import numpy as np
import torch

from napari_cfm.annotations.outlines import DIRECTIONS, RAYS
from napari_cfm.models.network.contrast import as_floats, local_contrast
from training.nuclei.fields import Field
from training.nuclei.model import Answers, NucleusNet

# What most nuclei of an organ are, as additions to the log odds of (epithelial, lymphocyte, stroma).
_EPITHELIAL, _LYMPHOID, _MESENCHYMAL = (1.5, -1.0, -0.5), (-2.0, 1.5, 0.0), (-2.5, -0.5, 1.5)
_ORGANS = {
    **dict.fromkeys(("liver", "kidney", "pancreas", "salivory gland"), _EPITHELIAL),
    **dict.fromkeys(("spleen", "thymus", "tonsile"), _LYMPHOID),
    **dict.fromkeys(("muscle", "heart", "fat", "umbilical cord", "peritoneum"), _MESENCHYMAL),
}
_SHARPENING = 1.5


def complete_labels(network: NucleusNet, fields: list[Field]) -> None:
    for field in fields:
        if field.source in ("breast", "nuinsseg", "tnbc") and len(field.centres):
            logits, rays = answers_in_all_poses(network, field)
            if field.outlines is None:
                field.outlines = field.centres[:, None] + rays[..., None] * DIRECTIONS
            if field.classes is None:
                logits = logits + _ORGANS.get(field.group.partition(" ")[2], (0, 0, 0))
                chances = (1 / (1 + np.exp(-logits))) ** _SHARPENING
                field.classes = chances / chances.sum(axis=1, keepdims=True)


def answers_in_all_poses(network: NucleusNet, field: Field) -> tuple[np.ndarray, np.ndarray]:
    """The mean class logits and rays at the field's centres, over its four mirror images."""
    logits, rays = [], []
    for down, across, answers in _poses(network, field):
        order = np.arange(RAYS) * down * across + (RAYS // 2 if across < 0 else 0)
        logits.append(answers.classes[0].numpy())
        rays.append(answers.rays[0].exp().numpy()[:, order % RAYS])
    return np.mean(logits, axis=0), np.mean(rays, axis=0)


def maps_in_all_poses(network: NucleusNet, field: Field) -> np.ndarray:
    """(rows, columns, 2): the mean nearness to a centre, and chance of a nucleus."""
    rows, columns = field.pixels.shape[:2]
    maps = []
    for down, across, answers in _poses(network, field):
        halved = answers.maps[0].sigmoid().permute(1, 2, 0).contiguous().numpy()
        maps.append(
            cv2.resize(halved, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)[:rows, :columns][
                ::down, ::across
            ]
        )
    return np.clip(np.mean(maps, axis=0), 0, 1)


@torch.no_grad()
def _poses(network: NucleusNet, field: Field) -> Iterator[tuple[int, int, Answers]]:
    shape = np.array(field.pixels.shape[:2])
    padding = [(0, int(extra)) for extra in -shape % 16]
    usable = np.pad(np.ones(shape, bool), padding)
    for down in (1, -1):
        for across in (1, -1):
            pixels = np.pad(field.pixels[::down, ::across], [*padding, (0, 0)][: field.pixels.ndim])
            pixels = pixels.reshape(*usable.shape, -1)
            contrast = local_contrast(pixels, usable, field.is_fluorescence)
            spots = np.where([down > 0, across > 0], field.centres, shape - 1 - field.centres)
            yield (
                down,
                across,
                network(torch.from_numpy(as_floats(contrast))[None], torch.from_numpy(spots).float()[None]),
            )
