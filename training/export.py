"""From a trained U-Net to ONNX files that take and give bytes."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

from napari_cfm.base.graph import INPUT, Layer
from training.unet import UNet

_LARGEST_WEIGHT = 63  # seven bits: processors without VNNI add two products in 16 bits, and would overflow


class Levels(NamedTuple):
    """value = scale * (byte - zero)."""

    scale: float
    zero: int


@torch.no_grad()
def calibrate(network: UNet, batches: Iterable[torch.Tensor]) -> dict[str, Levels]:
    """For each layer, the levels that hold all but its rarest values."""
    ranges: dict[str, list[np.ndarray]] = {layer.name: [] for layer in network.layers}
    for images in batches:
        for name, values in network(images).items():
            if name != INPUT:
                ranges[name].append(np.quantile(values.numpy(), [2e-5, 1 - 2e-5]))
    levels: dict[str, Levels] = {}
    for layer in network.layers:
        low, high = np.mean(ranges[layer.name], axis=0)
        scale = float(high - min(low, 0)) / 255
        is_resampled = layer.operation == "up"
        levels[layer.name] = (
            levels[layer.sources[0]] if is_resampled else Levels(scale, round(-min(low, 0) / scale))
        )
    return levels


def weights_of(network: UNet) -> dict[str, np.ndarray]:
    """float16, of a folded network."""
    return {name: each.detach().numpy().astype(np.float16) for name, each in network.convs.named_parameters()}


def as_onnx(network: UNet, levels: dict[str, Levels], outputs: Sequence[str], in_bytes: bool) -> bytes:
    """Input and outputs are uint8 (1, rows, columns, channels).

    `in_bytes` computes in int8, else in float32.
    """
    graph = _Graph(weights_of(network), levels)
    values = {INPUT: graph.node("Transpose", [INPUT], perm=[0, 3, 1, 2])}
    if not in_bytes:
        values[INPUT] = graph.node("DequantizeLinear", [values[INPUT], *graph.levels(INPUT)])
    for layer in network.layers:
        sources = [values[name] for name in layer.sources]
        if layer.operation == "up" and in_bytes:
            values[layer.name] = graph.doubled(layer, sources[0])
        elif layer.operation == "up":
            factors = graph.constant(np.array([1, 1, 2, 2], np.float32))
            values[layer.name] = graph.node("Resize", [sources[0], "", factors], mode="linear")
        else:
            values[layer.name] = (graph.in_bytes if in_bytes else graph.in_floats)(layer, sources)
    ends = []
    for name in outputs:
        value = (
            values[name] if in_bytes else graph.node("QuantizeLinear", [values[name], *graph.levels(name)])
        )
        ends.append(graph.node("Transpose", [value], perm=[0, 2, 3, 1]))
    described = [helper.make_tensor_value_info(name, onnx.TensorProto.UINT8, None) for name in ends]
    start = helper.make_tensor_value_info(INPUT, onnx.TensorProto.UINT8, [1, "rows", "columns", 4])
    model = helper.make_model(
        helper.make_graph(graph.nodes, "network", [start], described, graph.constants),
        opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)],
        ir_version=8,
    )
    return bytes(model.SerializeToString())


class _Graph:
    def __init__(self, weights: dict[str, np.ndarray], levels: dict[str, Levels]) -> None:
        self._weights, self._levels = weights, levels
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value), f"c{len(self.constants)}"))
        return str(self.constants[-1].name)

    def node(self, operation: str, inputs: list[str], **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operation, inputs, [f"n{len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def levels(self, name: str) -> list[str]:
        scale, zero = self._levels[name]
        return [self.constant(np.float32(scale)), self.constant(np.uint8(zero))]

    def in_bytes(self, layer: Layer, sources: list[str]) -> str:
        """Levels that start at 0 cut off what is negative, which is the ReLU."""
        if layer.operation == "add":
            inputs = [
                part
                for value, name in zip(sources, layer.sources, strict=True)
                for part in (value, *self.levels(name))
            ]
            return self.node("QLinearAdd", [*inputs, *self.levels(layer.name)], domain="com.microsoft")
        weights, biases = (
            self._weights[f"{layer.name}.{part}"].astype(np.float32) for part in ("weight", "bias")
        )
        rounded, scales = in_steps(weights)
        biases = np.rint(biases / (scales * self._levels[layer.sources[0]].scale)).astype(np.int32)
        if layer.sources[0] == INPUT:
            return self._by_column_pairs(layer, sources[0], rounded, scales, biases)
        # Fewer than 16 outputs fall to a far slower routine.
        rounded, scales, biases = (
            np.resize(each, (max(layer.channels, 16), *each.shape[1:])) for each in (rounded, scales, biases)
        )
        value = self._conv(layer, sources[0], rounded, scales, biases, **_shape(layer))
        if layer.channels >= 16:
            return value
        return self.node("Slice", [value, *map(self.constant, ([0], [layer.channels], [1]))])

    def doubled(self, layer: Layer, source: str) -> str:
        """Repeating and then smoothing is linear interpolation, and several times quicker than that."""
        factors = self.constant(np.array([1, 1, 2, 2], np.float32))
        repeated = self.node(
            "Resize",
            [source, "", factors],
            mode="nearest",
            nearest_mode="floor",
            coordinate_transformation_mode="asymmetric",
        )
        padded = self.node("Pad", [repeated, self.constant([0, 0, 1, 1] * 2)], mode="edge")
        kernel = np.tile(np.outer([1, 2, 1], [1, 2, 1]).astype(np.int8), (layer.channels, 1, 1, 1))
        scales, biases = np.full(layer.channels, 1 / 16, np.float32), np.zeros(layer.channels, np.int32)
        return self._conv(layer, padded, kernel, scales, biases, group=layer.channels)

    def _by_column_pairs(
        self, layer: Layer, source: str, weights: np.ndarray, scales: np.ndarray, biases: np.ndarray
    ) -> str:
        """The first layer, with four pixels as one of 16 channels and two answers at once: few
        channels are slow.
        """
        assert (layer.kernel, layer.stride, weights.shape[1]) == (4, 2, 4)
        wide = np.zeros((2, layer.channels, 4, 4, 8), np.int8)  # answer, output, colour, row, column
        wide[0, ..., :4] = wide[1, ..., 2:6] = weights
        paired = wide.reshape(-1, 4, 4, 2, 4).transpose(0, 4, 1, 2, 3).reshape(-1, 16, 4, 2)
        zero = self.constant(np.uint8(self._levels[INPUT].zero))
        padded = self.node("Pad", [source, self.constant([0, 0, 1, 1, 0, 0, 1, 3]), zero])
        value = self._conv(
            layer, self._regrouped(padded, 16), paired, np.tile(scales, 2), np.tile(biases, 2), strides=[2, 1]
        )
        return self._regrouped(value, layer.channels)

    def _regrouped(self, value: str, channels: int) -> str:
        """The same bytes in each row, read as pixels of so many channels. It moves nothing."""
        by_pixel = self.node("Transpose", [value], perm=[0, 2, 3, 1])
        return self.node(
            "Transpose",
            [self.node("Reshape", [by_pixel, self.constant([0, 0, -1, channels])])],
            perm=[0, 3, 1, 2],
        )

    def _conv(
        self,
        layer: Layer,
        source: str,
        weights: np.ndarray,
        scales: np.ndarray,
        biases: np.ndarray,
        **shape: Any,
    ) -> str:
        stored = map(self.constant, (weights, scales, np.zeros(len(scales), np.int8)))
        inputs = [
            source,
            *self.levels(layer.sources[0]),
            *stored,
            *self.levels(layer.name),
            self.constant(biases),
        ]
        return self.node("QLinearConv", inputs, **shape)

    def in_floats(self, layer: Layer, sources: list[str]) -> str:
        if layer.operation == "add":
            value = self.node("Add", sources)
        else:
            stored = (self.constant(self._weights[f"{layer.name}.{part}"]) for part in ("weight", "bias"))
            parameters = [self.node("Cast", [each], to=onnx.TensorProto.FLOAT) for each in stored]
            value = self.node("Conv", [*sources, *parameters], **_shape(layer))
        return self.node("Relu", [value]) if layer.relu else value


def in_steps(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """int8 weights, and what one step is worth in each output channel."""
    scales = np.maximum(np.abs(weights).max(axis=(1, 2, 3)), 1e-4) / _LARGEST_WEIGHT
    return _rounded(weights / scales[:, None, None, None]), scales


@torch.no_grad()
def round_weights(network: UNet, batches: Iterable[torch.Tensor]) -> None:
    """Before `fold`. The normalisations are measured again, and so take up the shifts of rounding."""
    for conv in network.convs.values():
        rounded, scales = in_steps(conv.weight.numpy())
        conv.weight.copy_(torch.from_numpy(rounded * scales[:, None, None, None]))
    torch.optim.swa_utils.update_bn(batches, network)


def _rounded(weights: np.ndarray) -> np.ndarray:
    """To int8, keeping each kernel's sum: neighbouring inputs are alike, so an error in
    that sum matters most.
    """
    kernels = weights.reshape(*weights.shape[:2], -1)
    floors = np.floor(kernels)
    lacking = np.rint((kernels - floors).sum(axis=2, keepdims=True))
    ranks = np.argsort(np.argsort(floors - kernels, axis=2), axis=2)
    return np.clip(floors + (ranks < lacking), -64, _LARGEST_WEIGHT).astype(np.int8).reshape(weights.shape)


def _shape(layer: Layer) -> dict[str, Any]:
    return {"strides": [layer.stride] * 2, "pads": [layer.padding] * 4}
