"""U-Nets, as a list of layers and as the PyTorch module that runs it."""

from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from napari_cfm.base.graph import INPUT, Layer

HEAD = "head"


def in_bfloat16(is_wanted: bool = True) -> torch.autocast:
    """Only where the processor has instructions for it: elsewhere it is many times slower than float32."""
    return torch.autocast("cpu", torch.bfloat16, enabled=is_wanted and torch.cpu._is_avx512_bf16_supported())


class Plan:
    """Collects layers. Each method returns the name of the layer that it ends with."""

    def __init__(self) -> None:
        self.layers: list[Layer] = []

    def conv(
        self, source: str, channels: int, kernel: int, stride: int = 1, relu: bool = True, name: str = ""
    ) -> str:
        return self._added(Layer(name, "conv", (source,), channels, kernel, stride, relu))

    def halved(self, source: str, channels: int) -> str:
        return self.conv(source, channels, 4, 2)

    def residual(self, source: str, name: str = "") -> str:
        channels = self._channels(source)
        change = self.conv(self.conv(source, channels, 3), channels, 3, relu=False)
        return self._added(Layer(name, "add", (source, change), channels, relu=True))

    def joined(self, fine: str, coarse: str) -> str:
        channels = self._channels(fine)
        doubled = self._added(Layer("", "up", (self.conv(coarse, channels, 1, relu=False),), channels))
        return self._added(Layer("", "add", (fine, doubled), channels, relu=True))

    def _channels(self, name: str) -> int:
        return next(layer.channels for layer in self.layers if layer.name == name)

    def _added(self, layer: Layer) -> str:
        self.layers.append(layer._replace(name=layer.name or f"{layer.operation}{len(self.layers)}"))
        return self.layers[-1].name


class UNet(nn.Module):
    """Every convolution but the head's is batch-normalised, until `fold`."""

    def __init__(self, layers: Sequence[Layer], input_channels: int) -> None:
        super().__init__()
        self.layers = list(layers)
        channels = {INPUT: input_channels} | {layer.name: layer.channels for layer in layers}
        self.convs, self.norms = nn.ModuleDict(), nn.ModuleDict()
        for layer in layers:
            if layer.operation == "conv":
                sizes = channels[layer.sources[0]], layer.channels, layer.kernel, layer.stride, layer.padding
                self.convs[layer.name] = nn.Conv2d(*sizes, bias=layer.name == HEAD)
                if layer.name != HEAD:
                    self.norms[layer.name] = nn.BatchNorm2d(layer.channels, momentum=0.02)
                    nn.init.constant_(self.norms[layer.name].weight, 1.0 if layer.relu else 0.3)

    def forward(self, images: torch.Tensor) -> dict[str, torch.Tensor]:
        values = {INPUT: images}
        for layer in self.layers:
            value = values[layer.sources[0]]
            if layer.operation == "conv":
                value = self.convs[layer.name](value)
                if layer.name in self.norms:
                    value = self.norms[layer.name](value)
            elif layer.operation == "add":
                value = value + values[layer.sources[1]]
            else:
                value = functional.interpolate(value, scale_factor=2, mode="bilinear")
            values[layer.name] = functional.relu_(value) if layer.relu else value
        return values

    def fold(self) -> None:
        """Make the normalisations' running statistics part of the convolutions."""
        for name, norm in self.norms.items():
            self.convs[name] = fuse_conv_bn_eval(self.convs[name].eval(), norm.eval())
        self.norms = nn.ModuleDict()
