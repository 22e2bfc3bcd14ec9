"""Four blocks of ResNet-18 from ImageNet and a coarser one, added up to one map at an eighth."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from napari_cfm.base.graph import INPUT, Layer
from napari_cfm.models.network.weights import CONTEXT_FEATURES, DARKNESS_SCALE
from training.context.teacher import IMAGENET_MEAN, IMAGENET_SPREAD, LOOKS, pretrained
from training.unet import Plan, UNet, in_bfloat16

WIDTH = 64
DEPARTURE = 0.3  # organs learn their own ways more slowly than what they share
_PRETRAINED = "timm/resnet18.a1_in1k"
_BLOCKS = {"layer1.0": (64, 1), "layer2.0": (128, 2), "layer3.0": (256, 2), "layer3.1": (256, 1)}


def _layers() -> list[Layer]:
    plan, ends = Plan(), []
    value = plan.conv(plan.conv(INPUT, 64, 4, 2, name="stem"), 64, 2, 2, name="pool")
    for block, (channels, stride) in _BLOCKS.items():
        name = block.replace(".", "_")
        change = plan.conv(value, channels, 3, stride, name=f"{name}_conv1")
        change = plan.conv(change, channels, 3, relu=False, name=f"{name}_conv2")
        if stride > 1:
            value = plan.conv(value, channels, 1, stride, relu=False, name=f"{name}_downsample_0")
        plan.layers.append(Layer(name, "add", (value, change), channels, relu=True))
        ends.append(value := name)
    sixteenth = plan.conv(ends[3], 96, 1)
    sixteenth = plan.joined(sixteenth, plan.residual(plan.halved(sixteenth, 96)))
    eighth = plan.joined(plan.conv(ends[1], WIDTH, 1, relu=False), sixteenth)
    plan.conv(eighth, WIDTH, 3, name=CONTEXT_FEATURES)
    return plan.layers


class ContextNet(nn.Module):
    """Its heads are linear: epithelium, cancer in any organ, each organ's departure from that, and looks."""

    def __init__(self, organs: Sequence[str]) -> None:
        super().__init__()
        self.body, self.organs = UNet(_layers(), 4), list(organs)
        self.heads, self.departures = nn.Conv2d(WIDTH, 2, 1), nn.Conv2d(WIDTH, len(organs), 1)
        self.looks = nn.Conv2d(WIDTH, LOOKS, 1)
        for each in self.departures.parameters():
            nn.init.zeros_(each)
        self._start_from_imagenet()

    def forward(self, darkness: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The two heads' log odds and the departures, at a quarter of the size; the looks at a sixteenth."""
        with in_bfloat16():
            features = self.body(darkness)[CONTEXT_FEATURES].float()
        both = torch.cat([self.heads(features), DEPARTURE * self.departures(features)], 1)
        both = functional.interpolate(both, scale_factor=2, mode="bilinear")
        return both[:, :2], both[:, 2:], self.looks(functional.avg_pool2d(features, 2))

    @torch.no_grad()
    def _start_from_imagenet(self) -> None:
        """The first two layers stay as they are: their gradients would take half of a step."""
        stored = pretrained(_PRETRAINED)
        convs, norms = self.body.convs, self.body.norms
        for own in ["stem", *(name for name in convs if name.startswith("layer"))]:
            conv = "conv1" if own == "stem" else own.replace("_", ".")
            norm = conv.replace("conv", "bn").replace("downsample.0", "downsample.1")
            norms[own].load_state_dict({name: stored[f"{norm}.{name}"] for name in norms[own].state_dict()})
            weights = stored[f"{conv}.weight"]
            if own == "stem":
                mean, spread = (
                    torch.tensor(each)[:, None, None] for each in (IMAGENET_MEAN, IMAGENET_SPREAD)
                )
                norms[own].running_mean -= (weights * (1 - mean) / spread).sum((1, 2, 3))
                weights = _four_wide(-weights / spread / (255 * DARKNESS_SCALE))
            convs[own].weight.copy_(weights)
        convs["stem"] = fuse_conv_bn_eval(convs["stem"].eval(), norms.pop("stem").eval())
        convs["pool"].weight.copy_(torch.eye(64)[..., None, None] / 4)  # a mean, through which LRP passes
        convs["pool"] = fuse_conv_bn_eval(convs["pool"].eval(), norms.pop("pool").eval())
        for name in ("stem", "pool"):
            convs[name].requires_grad_(False)


def _four_wide(weights: torch.Tensor) -> torch.Tensor:
    """The 4 x 4 kernels that answer most like the 7 x 7 ones to a smooth image, with a fourth colour of 0."""
    small, large = (np.argwhere(np.ones((side, side))) - (side - 1) / 2 for side in (4, 7))

    def alike(others: np.ndarray) -> np.ndarray:
        return 100 + np.exp(-(np.square(small[:, None] - others).sum(axis=2) ** 0.75) / 6)

    fitted = weights.flatten(2) @ torch.from_numpy(np.linalg.solve(alike(small), alike(large))).float().T
    return functional.pad(fitted.unflatten(2, (4, 4)), (0, 0, 0, 0, 0, 1))
