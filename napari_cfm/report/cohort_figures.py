"""Plots of a cohort's results. Each `draw_` function fills a figure: a page's, or the panel's."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from napari_cfm.cohort.gene_sets import Enrichment
from napari_cfm.cohort.localisation import Localisation
from napari_cfm.cohort.marker_cells import SHOWN, MarkerCells
from napari_cfm.cohort.results import ScreenResults
from napari_cfm.cohort.survival import SurvivalResult, kaplan_meier
from napari_cfm.report.figures import FORMATS, plain, save_figure

_RED, _BLUE, _ORANGE, _GREY = "#c8372d", "#2166ac", "#e69f00", "#a0a0a0"
_SETS_SHOWN = 5
_MARKERS_SHOWN = 60


def _label(text: str, length: int = 28) -> str:
    return plain(text if len(text) <= length else text[: length - 1] + "…")


def _bare(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def draw_screen(figure: Figure, results: ScreenResults) -> None:
    """How the features' accuracies are spread, and which of them count."""
    frame, axes = results.frame, _bare(figure.add_subplot())
    vanishes = frame["sites"] == "vanishes"
    kinds = {
        "Holds with sites apart" if (frame["sites"] == "holds").any() else "Better than chance": (
            frame["significant"] & ~vanishes,
            _BLUE,
        ),
        "Vanishes with sites apart": (vanishes, _ORANGE),
        "No better than chance": (~frame["significant"], _GREY),
    }
    kinds = {name: kind for name, kind in kinds.items() if kind[0].any()}
    lowest = min(np.floor(frame["balanced_accuracy"].min() * 10) / 10, 0.4)
    axes.hist(
        [frame["balanced_accuracy"][rows] for rows, _ in kinds.values()],
        bins=np.linspace(lowest, 1, round((1 - lowest) * 50) + 1),
        stacked=True,
        color=[colour for _, colour in kinds.values()],
        label=[f"{name} ({rows.sum():,})" for name, (rows, _) in kinds.items()],
    )
    if len(frame) > 1000:
        axes.set_yscale("log")  # the few hits would not show
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.axvline(0.5, color="0.2", linewidth=0.8, linestyle=":")
    axes.set(xlabel="Balanced accuracy on held-out patients", ylabel="Features")
    figure.legend(loc="outside upper center", frameon=False, fontsize="small")


def draw_survival(figure: Figure, result: SurvivalResult) -> None:
    """Kaplan-Meier curves with 95% bands, censoring marks and the numbers at risk."""
    axes, table = figure.subplots(2, sharex=True, height_ratios=(6, 1))
    longest = result.months.max()
    step = next(
        (step for step in (1, 3, 6, 12, 24, 60, 120) if longest / step <= 7), 12 * (longest // 72 + 1)
    )
    ticks = np.arange(0, longest + 1e-9, step)
    for row, ((name, own), colour) in enumerate(zip(result.groups().items(), (_RED, _BLUE), strict=True)):
        months, died = result.months[own], result.died[own]
        curve = kaplan_meier(months, died)
        axes.step(
            curve.months, curve.surviving, where="post", color=colour, label=f"{name} ({died.sum()} deaths)"
        )
        axes.fill_between(
            curve.months, curve.lower, curve.upper, step="post", color=colour, alpha=0.13, linewidth=0
        )
        at_censoring = curve.surviving[curve.months.searchsorted(months[~died], "right") - 1]
        axes.plot(months[~died], at_censoring, "|", color=colour, markersize=5)
        for tick in ticks:
            table.text(
                tick,
                row,
                str((months >= tick).sum()),
                color=colour,
                ha="center",
                va="center",
                fontsize="small",
            )
    title = "Log-rank p = {p_log_rank:.2g} (shuffled: {p:.2g}), C = {concordance:.2f}".format(
        **result.figures
    )
    _bare(axes).set(
        ylabel="Surviving",
        ylim=(0, 1.03),
        xlim=(-0.05 * longest, 1.04 * longest),
        xticks=ticks,
        xlabel="Months",
    )
    axes.set_title(title, fontsize="medium")
    axes.tick_params(labelbottom=True)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", frameon=False, fontsize="small")
    table.set_ylim(1.6, -0.6)
    table.set_title("Number at risk", loc="left", fontsize="small", pad=2)
    table.set_axis_off()


def draw_gene_sets(figure: Figure, result: Enrichment) -> None:
    """The strongest sets' shares of genes by predictability, beside the same with shuffled accuracies."""
    real, control = figure.subplots(1, 2, sharex=True, sharey=True)
    lines, labels = [], []
    for row in result.kept().head(_SETS_SHOWN).itertuples():
        usual = row.genes / len(result.scores)
        for axes in (control, real):
            accuracy, share = result.binned(row.gene_set, shuffled=axes is control)
            (line,) = axes.plot(accuracy, share / usual, "o-", markersize=3, linewidth=1.2)
        lines.append(line)
        labels.append(
            f"{_label(row.gene_set, 32)} (binned r = {row.binned_correlation:.2f}, q = {row.q:.2g})"
        )
    for axes, title in ((real, "Observed"), (control, "Shuffled control")):
        _bare(axes).set_title(title, fontsize="medium")
        axes.axhline(1, color="0.2", linewidth=0.8, linestyle=":")
        axes.set_xlabel("Balanced accuracy")
    real.set_ylabel("Members, over expected")
    figure.legend(lines, labels, loc="outside lower center", frameon=False, fontsize="small")


def draw_localisation(figure: Figure, result: Localisation) -> None:
    """Mean correlations, with markers and compartments clustered; a star marks q of 0.05 or less."""
    from scipy.cluster import hierarchy

    shown = result.frame["marker"].unique()[:_MARKERS_SHOWN]
    means, stars = (
        result.frame.pivot(index="marker", columns="compartment", values=name).loc[shown, result.compartments]
        for name in ("correlation", "significant")
    )
    values, orders = means.fillna(0).to_numpy(), []
    (corner, above), (beside, axes) = figure.subplots(
        2, 2, width_ratios=(1, 4), height_ratios=(1, max(len(shown), 5))
    )
    for points, tree, side in ((values, beside, "left"), (values.T, above, "top")):
        order = [0]
        if len(points) > 1 and np.ptp(points, axis=0).any():
            links = hierarchy.linkage(points, "average", optimal_ordering=True)
            order = hierarchy.dendrogram(links, ax=tree, orientation=side, link_color_func=lambda _: "0.3")[
                "leaves"
            ]
        orders.append(order if len(order) == len(points) else list(range(len(points))))
    for unused in (corner, above, beside):
        unused.set_axis_off()
    rows, columns = orders
    limit = max(np.abs(values).max(), 0.1)
    image = axes.imshow(
        values[np.ix_(rows, columns)], cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", origin="lower"
    )
    for row, column in np.argwhere(stars.to_numpy(bool)[np.ix_(rows, columns)]):
        is_dark = abs(values[rows[row], columns[column]]) > 0.6 * limit
        axes.plot(column, row, "*", color="white" if is_dark else "black", markersize=5)
    axes.set_xticks(
        range(len(columns)), [_label(means.columns[column], 12) for column in columns], fontsize="small"
    )
    axes.set_yticks(range(len(rows)), [_label(means.index[row], 20) for row in rows], fontsize="small")
    axes.yaxis.tick_right()
    caption = textwrap.fill("Mean correlation of the heatmaps (★ q ≤ 0.05)", 34)
    figure.colorbar(image, ax=axes, location="bottom", label=caption, aspect=25, pad=0.02)


def draw_marker_cells(figure: Figure, result: MarkerCells) -> None:
    """Each class's share of the area and of the relevance, above the most telling cells."""
    bars, *galleries = figure.subfigures(3, squeeze=False, height_ratios=(1, 1.15, 1.15))[:, 0]
    axes, frame = _bare(bars.add_subplot()), result.frame
    for place, (name, colour) in enumerate((("area", _GREY), ("for", _RED), ("against", _BLUE)), -1):
        axes.bar(np.arange(len(frame)) + 0.27 * place, frame[f"{name}_share"], 0.27, color=colour, label=name)
    axes.set_xticks(range(len(frame)), [_label(name, 14) for name in frame["class"]], fontsize="small")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, fontsize="small", ncols=3, loc="upper left", columnspacing=0.8, handlelength=1)
    for gallery, side, cells in zip(
        galleries, ("for", "against"), (result.for_it, result.against_it), strict=True
    ):
        gallery.suptitle(f"Most telling {side} {_label(result.marker, 40)} (32 µm wide)", fontsize="small")
        places = gallery.subplots(2, SHOWN // 2).ravel()
        for place in places:
            place.set_axis_off()
        for place, cell in zip(places, cells, strict=False):
            place.imshow(cell.picture)
            place.fill(*cell.outline.T[::-1], fill=False, edgecolor="#ffe600", linewidth=0.8)
            place.set_title(f"{_label(cell.cell_class, 12)}\n{_label(cell.patient, 13)}", fontsize=6, pad=1)


_DRAWINGS: dict[type, Callable[[Figure, Any], None]] = {
    ScreenResults: draw_screen,
    SurvivalResult: draw_survival,
    Enrichment: draw_gene_sets,
    Localisation: draw_localisation,
    MarkerCells: draw_marker_cells,
}
CohortResult = ScreenResults | SurvivalResult | Enrichment | Localisation | MarkerCells


def draw(figure: Figure, result: CohortResult) -> None:
    _DRAWINGS[type(result)](figure, result)


def height_in(result: CohortResult) -> float:
    if isinstance(result, Localisation):
        return 2.2 + 0.17 * min(len(result.markers), _MARKERS_SHOWN)
    return {ScreenResults: 3.2, MarkerCells: 7.6}.get(type(result), 4.4)


def cohort_figure(result: CohortResult) -> Figure:
    figure = Figure(figsize=(6.4, height_in(result)), layout="constrained")
    draw(figure, result)
    return figure


def table_path(result: CohortResult, folder: Path | str) -> Path:
    return Path(folder) / result.TABLES[0]


def export(result: CohortResult, folder: Path | str) -> None:
    """The result's tables, and its plot as PNG and SVG."""
    result.save(folder)
    figure = cohort_figure(result)
    for ending in FORMATS:
        save_figure(figure, table_path(result, folder).with_suffix(f".{ending}"))
