"""The tissue network, and its training."""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from napari_cfm.base.graph import INPUT, Layer
from napari_cfm.tissue.network_input import LEVELS_PER_UNIT, OUTPUTS, ZERO_LEVEL, density_bytes
from training.fitting import fit
from training.nuclei.fields import breast_fields, outlined_fields
from training.tissue.scenes import PEN, TISSUE, Scene
from training.tissue.swatches import Swatch, is_film, slide_swatches, swatches
from training.unet import HEAD, Plan, UNet, in_bfloat16

_SWATCHES, _OF_EACH_SLIDE = 2600, 70


def layers() -> list[Layer]:
    plan = Plan()
    quarter = plan.conv(plan.halved(plan.halved(INPUT, 16), 32), 32, 3)
    eighth = plan.residual(plan.halved(quarter, 48))
    sixteenth = plan.residual(plan.residual(plan.halved(eighth, 64)))
    eighth = plan.conv(plan.joined(eighth, sixteenth), 48, 3)
    quarter = plan.conv(plan.joined(quarter, eighth), 32, 3)
    plan.conv(quarter, 4 * len(OUTPUTS), 1, relu=False, name=HEAD)
    return plan.layers


def draw(
    bank: list[Swatch], count: int, random: np.random.Generator, rarities: bool = False
) -> tuple[torch.Tensor, np.ndarray]:
    """Inputs, and at half size the right answers: where a pixel is mixed, those of any of its parts."""
    scenes = [Scene(bank, random, rarities) for _ in range(count)]
    images = np.stack([density_bytes(*scene.photographed()) for scene in scenes])
    answers = np.stack([scene.answers for scene in scenes])
    answers = answers[:, ::2] | answers[:, 1::2]
    inputs = (torch.from_numpy(images).float() - ZERO_LEVEL) / LEVELS_PER_UNIT
    return inputs.permute(0, 3, 1, 2), answers[:, :, ::2] | answers[:, :, 1::2]


def train(
    data: Path, work: Path, without_fold: int | None, length: float, seed: int
) -> tuple[UNet, list[Swatch]]:
    random = np.random.default_rng(seed)
    bank = swatches(breast_fields(data, without_fold) + outlined_fields(data), _SWATCHES, random)
    bank += slide_swatches(data, _OF_EACH_SLIDE, random)
    torch.manual_seed(seed)
    network = UNet(layers(), 4)

    def errors(random: np.random.Generator, rarities: bool = False) -> torch.Tensor:
        images, answers = draw(bank, 10, random, rarities)
        with in_bfloat16():
            head = network(images)[HEAD]
        logits = functional.pixel_shuffle(head.float(), 2).contiguous()
        is_right = torch.from_numpy(np.unpackbits(answers[:, None], axis=1, bitorder="little"))
        chance = (logits.softmax(dim=1) * is_right).sum(dim=1)
        weights = torch.from_numpy(
            np.where((answers == PEN) | (answers == TISSUE), 1.5, 1).astype(np.float32)
        )
        return -((chance + 1e-7).log() * weights).mean()[None]

    fit(network, errors, round(20_000 * length), 4e-3, work / "tissue.npz", seed)
    for swatch in bank:
        swatch.is_bare[is_film(swatch.density)] = 2
    fit(network, partial(errors, rarities=True), round(3500 * length), 1e-3, work / "rarities.npz", seed + 1)
    network.fold()
    return network, bank
