"""The network in PyTorch, and what it is asked to get right."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional

from napari_cfm.annotations.outlines import RAYS
from napari_cfm.base.graph import INPUT, Layer
from napari_cfm.models.network.weights import FEATURES
from training.nuclei.crops import Example
from training.nuclei.fields import CLASSES
from training.unet import HEAD, Plan, UNet, in_bfloat16

_WIDTHS = (32, 64, 128)


def layers() -> list[Layer]:
    """Sized so that a whole slide is mapped four times faster than with a version 1 cell model."""
    plan = Plan()
    quarter = plan.residual(plan.halved(plan.halved(INPUT, 16), _WIDTHS[0]))
    eighth = plan.residual(plan.residual(plan.halved(quarter, _WIDTHS[1])))
    sixteenth = plan.residual(plan.halved(eighth, _WIDTHS[2]), FEATURES[2])
    eighth = plan.residual(plan.joined(eighth, sixteenth), FEATURES[1])
    quarter = plan.residual(plan.joined(quarter, eighth), FEATURES[0])
    plan.conv(quarter, 8, 3, relu=False, name=HEAD)
    return plan.layers


class Answers(NamedTuple):
    """Logits of the two maps and of the spots' classes, and the logarithms of the spots' rays."""

    maps: torch.Tensor
    classes: torch.Tensor
    rays: torch.Tensor


class NucleusNet(nn.Module):
    """Classes are linear in the features, as users' models are, so the starter is one model among them."""

    def __init__(self) -> None:
        super().__init__()
        self.body = UNet(layers(), 4)
        self.naming = nn.Linear(sum(_WIDTHS), len(CLASSES))
        self.outlining = nn.Sequential(nn.Linear(sum(_WIDTHS), 128), nn.ReLU(), nn.Linear(128, RAYS))
        nn.init.constant_(self.body.convs[HEAD].bias, -2)
        nn.init.constant_(self.outlining[2].bias, 1.8)

    def forward(self, images: torch.Tensor, spots: torch.Tensor) -> Answers:
        """For (n, rows, columns, 4) images and (n, k, 2) spots in their pixels."""
        with in_bfloat16(self.training):
            values = self.body(images.permute(0, 3, 1, 2))
        features = torch.cat(
            [sampled(values[name].float(), spots, images.shape[1:3]) for name in FEATURES], 2
        )
        maps = functional.pixel_shuffle(values[HEAD].float(), 2)
        return Answers(maps, self.naming(features), self.outlining(features))


def sampled(maps: torch.Tensor, spots: torch.Tensor, image_shape: tuple[int, ...]) -> torch.Tensor:
    """(n, k, channels): linear between the points of maps that cover the image."""
    grid = ((spots + 0.5) / torch.tensor(image_shape) * 2 - 1).flip(2)[:, None]
    return functional.grid_sample(maps, grid, padding_mode="border", align_corners=False)[:, :, 0].transpose(
        1, 2
    )


def errors(answers: Answers, batch: Example) -> torch.Tensor:
    """The weighted errors of centres, nucleus or not, classes and outlines."""
    cross_entropy = functional.binary_cross_entropy_with_logits
    maps = (cross_entropy(answers.maps, batch.maps, reduction="none") * batch.map_weights).mean(dim=(0, 2, 3))
    classes = cross_entropy(answers.classes, batch.classes, reduction="none").sum(dim=2) * batch.class_weights
    rays = (answers.rays.clamp(max=5).exp() - batch.rays).abs().mean(dim=2) / (batch.rays.mean(dim=2) + 1)
    count = len(batch.image)
    return torch.stack(
        [
            14 * maps[0],
            1.0 * maps[1],
            classes.sum() / (75 * count),
            (rays * batch.ray_weights).sum() / (14 * count),
        ]
    )


def disagreement(answers: Answers, batch: Example) -> torch.Tensor:
    """Between the crops of each pair, which show the same tissue on differently placed grids."""
    side = batch.image.shape[1]
    shift = batch.spots[1::2, :1] - batch.spots[::2, :1]
    steps = torch.arange(16.5, side - 16, 2)
    places = torch.cartesian_prod(steps, steps)[None]
    nearness = torch.sigmoid(answers.maps[:, :1])
    first = sampled(nearness[::2], places - shift / 2, (side, side))
    second = sampled(nearness[1::2], places + shift / 2, (side, side))
    inner = ((batch.spots > 16) & (batch.spots < side - 16)).all(dim=2)
    weights = batch.class_weights[::2] * inner[::2] * inner[1::2]
    chances = torch.tanh(answers.classes / 4)
    classes = ((chances[::2] - chances[1::2]).square().sum(dim=2) * weights).sum() / (50 * len(first))
    return torch.stack([150 * (first - second).square().mean(), 4 * classes])
