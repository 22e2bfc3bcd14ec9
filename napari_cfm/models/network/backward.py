"""A network's pass and the way of relevance back through it, as one graph for onnxruntime.

It is LRP's γ rule. A rectified unit shares its relevance out among the rectified units before it, by their
contributions, where positive weights count 1 + γ times. Layers in between are part of that one linear step.
In the first layer only positive contributions count, since opposite ones of neighbouring pixels are noise.
What the inputs of a unit do not explain, because it lives on its bias, reaches no pixel.
"""

import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.base.graph import INPUT, Layer
from napari_cfm.base.inference import session_of

GAMMA = 0.15  # more tells classes apart poorly, and much less is noise
LEAST_EXPLAINED = 0.3  # a unit passes all on if its inputs give this share of its value
_TINY = np.float32(1e-3)

_sessions: dict[tuple[Path, int], Any] = {}
_building = threading.Lock()


def passed_back(
    stem: Path,
    layers: Sequence[Layer],
    arrays: Mapping[str, np.ndarray],
    image: np.ndarray,
    relevance: Mapping[str, np.ndarray],
    gamma: float = GAMMA,
) -> np.ndarray:
    """(maps, rows, columns), for the float32 input and some layers' (maps, rows, columns, channels)."""
    count = len(next(iter(relevance.values())))
    with _building:
        if (stem, count) not in _sessions:
            _sessions[stem, count] = session_of(
                _BackwardGraph(layers, arrays, list(relevance), gamma).content(count)
            )
    inputs = {f"{name}/{at}": each[None] for name, maps in relevance.items() for at, each in enumerate(maps)}
    return np.concatenate(_sessions[stem, count].run(None, {INPUT: image[None], **inputs}))[:, 0]


class _BackwardGraph:
    """Relevance travels as a rate for each unit of value, which is a gradient through the changed weights."""

    def __init__(
        self, layers: Sequence[Layer], arrays: Mapping[str, np.ndarray], starts: list[str], gamma: float
    ) -> None:
        self._arrays, self._starts, self._gamma = arrays, starts, gamma
        self._layers = list(layers)[: max(at for at, layer in enumerate(layers) if layer.name in starts) + 1]
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._values = {INPUT: self._node("Transpose", INPUT, perm=[0, 3, 1, 2])}
        # The input has both signs, so its negative part is taken as four more channels with opposite weights.
        both = self._node("Concat", self._values[INPUT], self._node("Neg", self._values[INPUT]), axis=1)
        self._changed = {INPUT: self._node("Relu", both)}
        self._inverses: dict[str, str] = {}
        self._gains: dict[str, str] = {}

    def content(self, count: int) -> bytes:
        from onnx import TensorProto, helper

        for layer in self._layers:
            self._forward(layer)
        channels = {INPUT: 4} | {
            f"{layer.name}/{at}": layer.channels
            for layer in self._layers
            if layer.name in self._starts
            for at in range(count)
        }
        inputs = [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, None, None, each])
            for name, each in channels.items()
        ]
        outputs = [
            helper.make_tensor_value_info(self._backward(at), TensorProto.FLOAT, None) for at in range(count)
        ]
        graph = helper.make_graph(self._nodes, "relevance", inputs, outputs, self._constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        return bytes(model.SerializeToString())

    def _forward(self, layer: Layer) -> None:
        node, name = self._node, layer.name
        values, changed = (
            [each[source] for source in layer.sources] for each in (self._values, self._changed)
        )
        if layer.operation == "conv":
            value = self._conv(layer, values[0], self._arrays[f"{name}.weight"], self._arrays[f"{name}.bias"])
            total = self._conv(layer, changed[0], self._weights(layer))
        elif layer.operation == "add":
            value, total = node("Add", *values), node("Add", *changed)
        else:
            value, total = (
                node("Resize", each[0], "", np.array([1, 1, 2, 2], np.float32), mode="linear")
                for each in (values, changed)
            )
        if layer.relu:
            value = node("Relu", value)
            # 1 / total where the inputs explain the value, and falling to 0 where they do not.
            least = node("Max", total, node("Mul", value, np.float32(LEAST_EXPLAINED)), _TINY)
            self._inverses[name] = node("Div", node("Relu", total), node("Mul", least, least))
            self._gains[name], total = node("Mul", value, self._inverses[name]), value
        self._values[name], self._changed[name] = value, total

    def _backward(self, which: int) -> str:
        node, rates = self._node, dict[str, str]()
        for layer in reversed(self._layers):
            name, parts = layer.name, []
            if name in rates:
                parts.append(node("Mul", rates[name], self._gains[name]) if layer.relu else rates[name])
            if name in self._starts:
                parts.append(
                    node("Mul", node("Transpose", f"{name}/{which}", perm=[0, 3, 1, 2]), self._inverses[name])
                )
            rate = node("Add", *parts) if len(parts) > 1 else parts[0]
            if layer.operation != "add":
                rate = (self._conv_back if layer.operation == "conv" else self._doubled_back)(layer, rate)
            for source in layer.sources:
                rates[source] = node("Add", rates[source], rate) if source in rates else rate
        return node("ReduceSum", node("Mul", rates[INPUT], self._changed[INPUT]), np.array([1]))

    def _weights(self, layer: Layer) -> np.ndarray:
        weights = self._arrays[f"{layer.name}.weight"]
        if layer.sources[0] == INPUT:
            return np.maximum(np.concatenate([weights, -weights], axis=1), 0)
        return np.where(weights > 0, weights, weights / np.float32(1 + self._gamma))

    def _node(self, operation: str, *inputs: Any, **attributes: Any) -> str:
        from onnx import helper, numpy_helper

        names = []
        for each in inputs:
            if not isinstance(each, str):
                self._constants.append(numpy_helper.from_array(np.asarray(each), f"c{len(self._constants)}"))
            names.append(each if isinstance(each, str) else self._constants[-1].name)
        self._nodes.append(helper.make_node(operation, names, [f"n{len(self._nodes)}"], **attributes))
        return f"n{len(self._nodes) - 1}"

    def _conv(self, layer: Layer, value: str, *arrays: np.ndarray) -> str:
        return self._node("Conv", value, *arrays, strides=[layer.stride] * 2, pads=[layer.padding] * 4)

    def _conv_back(self, layer: Layer, rate: str) -> str:
        """ConvTranspose is slow. With a stride of 2, each of the four phases is a convolution of its own."""
        turned = self._weights(layer)[..., ::-1, ::-1].transpose(1, 0, 2, 3)
        if layer.stride == 1:
            return self._conv(layer, rate, np.ascontiguousarray(turned))
        turned = np.pad(turned, [(0, 0)] * 2 + [(layer.kernel % 2, 0)] * 2)
        side = turned.shape[-1] // 2
        phases = [turned[..., row::2, column::2] for row in (1, 0) for column in (1, 0)]
        joined = self._node("Conv", rate, np.concatenate(phases), pads=[side - 1] * 4)
        ends = np.full(2, layer.padding + 2 - 2 * side or np.iinfo(np.int64).max)
        return self._node(
            "Slice",
            self._node("DepthToSpace", joined, blocksize=2),
            np.full(2, layer.padding),
            ends,
            np.array([2, 3]),
        )

    def _doubled_back(self, layer: Layer, rate: str) -> str:
        padded = self._node("Pad", rate, np.array([0, 0, 1, 1] * 2), mode="edge")
        kernel = np.outer([1, 3, 3, 1], [1, 3, 3, 1]).astype(np.float32) / 16
        return self._node(
            "Conv", padded, np.tile(kernel, (layer.channels, 1, 1, 1)), strides=[2, 2], group=layer.channels
        )
