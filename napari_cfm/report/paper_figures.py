"""Two of the paper's plots: accuracy against the distance from a cell, and predicted
against stained ratios.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from napari_cfm.report.figures import plain


def distance_figure(result: dict[str, Any]) -> Figure:
    """Of what `evaluate` returns."""
    draw_distance(figure := Figure(figsize=(5, 3.6), layout="constrained"), result)
    return figure


def draw_distance(figure: Figure, result: dict[str, Any]) -> None:
    figure.clear()
    axes, curves = figure.add_subplot(), result["pixel_accuracy_by_distance"]
    for key, label, colour in (("class", result["target"], "#e69f00"), ("others", "other cells", "#2166ac")):
        axes.plot(
            curves["distance_px"],
            np.array(curves[key], float),
            "o-",
            color=colour,
            label=plain(label),
            markersize=3,
        )
    axes.axhline(0.5, color="0.2", linewidth=0.8, linestyle=":")
    axes.set(
        xlabel="Distance from the marked cell (pixels of 0.5 µm)",
        ylabel="Pixels with the right sign",
        ylim=(0, 1.02),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def ratios_figure(ratios: Sequence[tuple[str, float, float]]) -> Figure:
    """Each marker's (name, predicted ratio, ratio on the IHC).

    Ratios of 0 or without end lie on the frame.
    """
    figure = Figure(figsize=(4.8, 4.6), layout="constrained")
    axes, values = figure.add_subplot(), np.array([each[1:] for each in ratios], float)
    finite = values[np.isfinite(values) & (values > 0)]
    limits = finite.min(initial=1) / 2, finite.max(initial=1) * 2
    for (name, *_), (predicted, stained) in zip(ratios, np.clip(values, *limits), strict=True):
        axes.plot(stained, predicted, "o", color="#2166ac", clip_on=False)
        axes.annotate(
            plain(name[:30]), (stained, predicted), xytext=(4, 4), textcoords="offset points", fontsize=7
        )
    axes.plot(limits, limits, color="0.2", linewidth=0.8, linestyle=":")
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if limits[1] < 1000 * limits[0] else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="Co-localisation ratio on the IHC", ylabel="Predicted co-localisation ratio")
    return figure
