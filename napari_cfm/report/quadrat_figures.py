"""Figures and tables of Quadrat tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from napari_cfm.heatmaps.colours import grey
from napari_cfm.quadrats.comparison import Comparison
from napari_cfm.quadrats.display import COLOURS, quadrat_picture, state_names
from napari_cfm.quadrats.quadrat import SIGNIFICANCE
from napari_cfm.report.figures import FigurePanel, plain

_LINES = (("#0072b2", "o"), ("#d55e00", "s"))


def draw_sensitivity(figure: Figure, comparisons: Sequence[Comparison], mpp: float | None) -> None:
    """The ratio and the shift p-value against the quadrats' size and against the thresholds."""
    figure.clear()
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for comparison, (colour, marker) in zip(comparisons, _LINES, strict=False):
        by_side = {side * (mpp or 1): result for side, result in comparison.by_side_px.items()}
        for (ratios, p_values), results in zip(
            grid.T, (by_side, comparison.by_threshold_change), strict=True
        ):
            style = {"color": colour, "marker": marker, "markersize": 3, "linewidth": 1}
            finite = np.ma.masked_invalid([each.ratio for each in results.values()])
            ratios.plot(list(results), finite, label=plain(comparison.title), **style)
            p_values.plot(list(results), [each.p_shift for each in results.values()], **style)
    side = comparisons[0].result.side_px * (mpp or 1)
    for column, chosen in zip(grid.T, (side, 0), strict=True):
        column[1].axhline(SIGNIFICANCE, color="0.3", linewidth=0.8, linestyle="--")
        for axes in column:
            axes.axvline(chosen, color="0.85", linewidth=3, zorder=0)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
    grid[0, 0].set_ylim(bottom=0)
    grid[0, 0].set_ylabel("Ratio", fontsize=9)
    grid[1, 0].set(xscale="log", yscale="log", xlim=(side / 4.6, side * 2.3))
    grid[1, 0].set_ylim(min(grid[1, 0].get_ylim()[0], 0.005), 1.3)
    grid[1, 0].set_xticks([side / 4, side / 2, side, side * 2])
    grid[1, 0].yaxis.set_major_locator(LogLocator(numticks=5))
    for axis, decimals in ((grid[1, 0].xaxis, "{:,.0f}"), (grid[1, 0].yaxis, "{:g}")):
        axis.set_major_formatter(FuncFormatter(lambda value, _, form=decimals: form.format(value)))
        axis.set_minor_locator(NullLocator())
    grid[1, 0].set_ylabel("Shift p", fontsize=9)
    grid[1, 0].set_xlabel(f"Quadrat size ({'µm' if mpp else 'px'})", fontsize=9)
    grid[1, 1].set_xlabel("Change of thresholds", fontsize=9)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2,
        fontsize=8,
        frameon=False,
    )


def sensitivity_figure(comparisons: Sequence[Comparison], mpp: float | None) -> Figure:
    figure = Figure(figsize=(7.2, 3.2), layout="constrained")
    draw_sensitivity(figure, comparisons, mpp)
    return figure


def quadrats_on(
    background: np.ndarray, shape: tuple[int, int], comparison: Comparison, mpp: float | None
) -> FigurePanel:
    """The quadrats in their colours, on a greyed overview of an image of `shape`."""
    result = comparison.result
    overlay, downsample = quadrat_picture(result)
    rows, columns = (
        np.floor(((np.arange(small) + 0.5) * full / small - corner) / downsample).astype(int)
        for small, full, corner in zip(background.shape, shape, result.window[:2], strict=False)
    )
    framed = np.pad(overlay, ((1, 1), (1, 1), (0, 0)))
    colours = framed[np.clip(rows + 1, 0, len(framed) - 1)][:, np.clip(columns + 1, 0, framed.shape[1] - 1)]
    opacity = colours[..., 3:] / 255
    pixels = (opacity * colours[..., :3] + (1 - opacity) * grey(background)[..., None]).astype(np.uint8)
    legend = {name: np.divide(COLOURS[state], 255) for state, name in state_names(result).items()}
    return FigurePanel(comparison.title, pixels, shape, mpp, legend=legend)


def quadrat_rows(comparisons: Sequence[Comparison]) -> tuple[list[str], list[list[Any]]]:
    """A header, and a row of unrounded figures for each test."""
    figures = ["chi2", "p", "p_shift", "p_exact", "ratio", "odds_ratio", "verdict", "side_px"]
    header = ["test", "a", "b", "both", "only_a", "only_b", "neither", *figures]
    header += ["threshold_a", "threshold_b", "share_a", "share_b"]
    rows = [
        [
            each.title,
            *each.result.names,
            *np.ravel(each.result.table).tolist(),
            *(getattr(each.result, name) for name in figures),
            *each.result.thresholds,
            *each.result.shares,
        ]
        for each in comparisons
    ]
    return header, rows
