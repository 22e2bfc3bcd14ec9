"""LRP through a network as slowly as it is written down: every layer is a matrix."""

import itertools

import numpy as np

from napari_cfm.base.graph import INPUT
from napari_cfm.models.network.backward import GAMMA, LEAST_EXPLAINED


def conv_matrix(weights, side, stride):
    outputs, inputs, kernel, _ = weights.shape
    matrix = np.zeros((side // stride, side // stride, outputs, side, side, inputs))
    for row, column, down, across in np.ndindex(side // stride, side // stride, kernel, kernel):
        y, x = (stride * at + step - (kernel - 1) // 2 for at, step in ((row, down), (column, across)))
        if 0 <= y < side and 0 <= x < side:
            matrix[row, column, :, y, x] = weights[..., down, across]
    return matrix.reshape(-1, side * side * inputs)


def doubling_matrix(side, channels):
    line = np.zeros((2 * side, side))
    for place, (shift, weight) in itertools.product(range(2 * side), ((0, 0.75), (1, 0.25))):
        line[place, np.clip(place // 2 + shift * (1 if place % 2 else -1), 0, side - 1)] += weight
    return np.kron(np.kron(line, line), np.eye(channels))


def literal_relevance(layers, arrays, image, relevance):
    """(side, side) for a square (side, side, 4) image, and some layers' (rows, columns, channels)."""
    values, sides = {INPUT: image.ravel()}, {INPUT: len(image)}
    units = {"+": np.maximum(values[INPUT], 0), "-": np.maximum(-values[INPUT], 0)}
    weights_from, steps = {}, {}  # for each layer, its changed weights from the rectified units before it
    for layer in layers:
        name, source = layer.name, layer.sources[0]
        if layer.operation == "add":
            sides[name], value, own = sides[source], sum(values[each] for each in layer.sources), {}
            for unit, matrix in itertools.chain(*(weights_from[each].items() for each in layer.sources)):
                own[unit] = own.get(unit, 0) + matrix
        elif layer.operation == "up":
            sides[name], doubling = 2 * sides[source], doubling_matrix(sides[source], layer.channels)
            value = doubling @ values[source]
            own = {unit: doubling @ matrix for unit, matrix in weights_from[source].items()}
        else:
            sides[name] = sides[source] // layer.stride
            plain = conv_matrix(arrays[f"{name}.weight"], sides[source], layer.stride)
            value = plain @ values[source] + np.tile(arrays[f"{name}.bias"], sides[name] ** 2)
            if source == INPUT:
                own = {"+": np.maximum(plain, 0), "-": np.maximum(-plain, 0)}
            else:
                changed = np.where(plain > 0, plain, plain / (1 + GAMMA))
                own = {unit: changed @ matrix for unit, matrix in weights_from[source].items()}
        if layer.relu:
            units[name] = value = np.maximum(value, 0)
            steps[name], own = own, {name: np.eye(len(value))}
        values[name], weights_from[name] = value, own
    held = {name: np.zeros_like(value) for name, value in units.items()}
    held |= {name: own.ravel().astype(float) for name, own in relevance.items()}
    for name in reversed(steps):
        contributions = {unit: matrix * units[unit] for unit, matrix in steps[name].items()}
        total = sum(each.sum(axis=1) for each in contributions.values())
        least = np.maximum(np.maximum(total, LEAST_EXPLAINED * units[name]), 1e-3)
        for unit, each in contributions.items():
            held[unit] += (held[name] * np.maximum(total, 0) / least**2) @ each
    return (held["+"] + held["-"]).reshape(image.shape).sum(axis=2)
