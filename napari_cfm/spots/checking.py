"""How well a heatmap agrees with a measurement, beside what cell density, colour or cancer would give."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.annotations.classes import standard_class
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import ALPHA
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.card import BY_CHANCE, NO_TEST
from napari_cfm.models.cell.starter import starter_for
from napari_cfm.models.marker.model import HELD_OUT, PARTS_HELD_OUT
from napari_cfm.models.network.weights import current_network
from napari_cfm.models.suitability import doubts_about
from napari_cfm.quadrats.maps import array_map
from napari_cfm.quadrats.quadrat import QuadratResult, quadrat_test
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.cores import samples_of
from napari_cfm.spots.dependence import MIRRORED, Products, Waves
from napari_cfm.spots.figures import across_samples, as_good_as, in_cancer, optional, within_samples
from napari_cfm.spots.looks import looks_of
from napari_cfm.spots.reading import FEWEST_SPOTS
from napari_cfm.spots.sampling import heatmap_at
from napari_cfm.spots.spots import Spots, genes_in

_RASTER_PX = 600


@dataclass(frozen=True, eq=False)
class Agreement:
    """`mapped` and `measured` are (n,) values at the spots. P-values allow for spatial dependence.

    On a microarray, each r but `r_across` is the mean over its cores. None stands for what was not measured.
    """

    target: str
    measurement: str
    unit: str
    mapped: np.ndarray
    measured: np.ndarray
    r: float
    p: float
    r_density: float
    r_colour: float
    """Of the best mix of the three colours, fitted to these very spots."""
    r_beyond: float
    """What is left of `r` once density and colour are taken out of both."""
    p_beyond: float
    quadrat: QuadratResult | None
    notes: tuple[str, ...]
    caveat: str = ""
    """Why the figures may prove nothing."""
    r_cancer: float | None = None
    """Of the starter's cancer heatmap."""
    r_in_cancer: float | None = None
    """`r` among the spots that the starter calls cancer."""
    r_beyond_cancer: float | None = None
    """As `r_beyond`, with the cancer heatmap taken out too; None for a heatmap of cancer itself."""
    p_beyond_cancer: float | None = None
    r_across: float | None = None
    """Of the means of a microarray's cores."""
    cores: int = 0
    is_held_out: bool = False
    """Whether the image trained the model, and was mapped by the fold that left it out."""

    @property
    def is_test(self) -> bool:
        return self.caveat != NO_TEST

    @property
    def sentence(self) -> str:
        if not self.is_test:
            return f"No verdict. {NO_TEST} Check it on another image, or read the model's held-out figures."
        return " ".join(filter(None, [self.caveat, self._finding(), HELD_OUT * self.is_held_out]))

    def _finding(self) -> str:
        figures = f"r = {self.r:.2f}, p = {self.p:.2g}, {len(self.mapped):,} spots"
        if self.p > ALPHA:
            return (
                f"There is no evidence that the {self.target} heatmap follows {self.measurement} ({figures})."
            )
        found = (
            f"The {self.target} heatmap {'follows' if self.r > 0 else 'runs against'} "
            f"{self.measurement} ({figures})"
        )
        if not self._adds(self.r_beyond, self.p_beyond):
            return f"{found}, but is not shown to say more than cell density and colour do."
        is_marker = self.r_beyond_cancer is not None
        if is_marker and not self._adds(self.r_beyond_cancer, self.p_beyond_cancer):
            return (
                f"{found}, but is not shown to say more than the cancer heatmap, cell density and colour do."
            )
        if rivals := as_good_as(self.r, self.r_cancer if is_marker else None, self.r_colour, self.r_density):
            return f"{found}. {rivals}"
        return f"{found}, and says more than {'the cancer heatmap, ' * is_marker}cell density and colour do."

    def _adds(self, r: float | None, p: float | None) -> bool:
        return r is not None and p is not None and p <= ALPHA and self.r * r > 0

    def rows(self) -> list[list[str]]:
        def figure(r: float | None, p: float | None = None, otherwise: str = "") -> str:
            return otherwise if r is None else f"r = {r:.2f}" + ("" if p is None else f", p = {p:.2g}")

        verdict = (
            "no verdict" if not self.is_test else self.quadrat.verdict if self.quadrat else "not testable"
        )
        rows = [
            [f"The heatmap, within {'a core' if self.cores else 'the section'}", figure(self.r)],
            ["The same within cancer alone", figure(self.r_in_cancer, otherwise="not measured")],
            [f"Across {self.cores} cores", figure(self.r_across, otherwise="too few")]
            if self.cores
            else ["Across patients", "one section cannot tell"],
            ["Cell density alone", figure(self.r_density)],
            ["Colour alone, at its best", figure(self.r_colour)],
            ["The starter's cancer heatmap", figure(self.r_cancer, otherwise="not measured")],
            ["Beyond density and colour", figure(self.r_beyond, self.p_beyond)],
            ["Beyond cancer too", figure(self.r_beyond_cancer, self.p_beyond_cancer)],
            ["Quadrat test", verdict],
        ]
        return [row for row in rows if row[1]]

    def as_dict(self) -> dict[str, Any]:
        names = (
            "target",
            "measurement",
            "r",
            "p",
            "r_density",
            "r_colour",
            "r_beyond",
            "p_beyond",
            "r_cancer",
            "r_in_cancer",
            "r_beyond_cancer",
            "p_beyond_cancer",
            "r_across",
            "is_test",
            "sentence",
            "notes",
        )
        return {name: getattr(self, name) for name in names} | {
            "spots": len(self.mapped),
            "quadrat": self.quadrat and self.quadrat.as_dict(),
        }


def check_heatmap(
    heatmap: Heatmap, slide: Slide, spots: Spots, genes: str = "", progress: Progress = silent
) -> Agreement:
    """`genes` may be blank if one thing was measured. Of several, the mean is taken."""
    if heatmap.image_shape != slide.shape:
        raise CfmError(
            f"The {heatmap.target} heatmap is of an image of another size than {slide.name}. Choose its own."
        )
    names = genes_in(genes or (spots.names[0] if len(spots.names) == 1 else ""), spots.names, spots.source)
    measured, mapped = (
        spots.levels(names).mean(axis=1),
        heatmap_at(heatmap, slide, spots, portion(progress, 0, 0.2)),
    )
    is_used, title = np.isfinite(measured + mapped), ", ".join(names)
    if is_used.sum() < FEWEST_SPOTS:
        raise CfmError(
            f"The {heatmap.target} heatmap covers fewer than {FEWEST_SPOTS} measured spots. "
            "Map the whole image."
        )
    spots, measured, mapped = spots[is_used], measured[is_used, None].astype(float), mapped[is_used, None]
    if np.ptp(measured) == 0:
        raise CfmError(
            f"{spots.source}: {title} is the same in every spot, so nothing can follow it. "
            "Choose another gene."
        )
    network = starter.network if (starter := starter_for(slide.stain_family)) else current_network()
    looks, samples = (
        looks_of(slide, spots, network, portion(progress, 0.2, 0.95))[0],
        samples_of(slide, spots.positions),
    )
    waves, cancer = [Waves(spots.positions[own], len(samples)) for own in samples], looks.cancer[:, None]

    inflation = MIRRORED if PARTS_HELD_OUT in heatmap.notes else 1.0

    def r_of(values: np.ndarray, wanted: np.ndarray = measured) -> float:
        return float(within_samples(values, wanted, samples)[0])

    def tested(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        parts = [each.products(first[own], second[own]) for each, own in zip(waves, samples, strict=True)]
        return r_of(first, second), float(Products(*np.sum(parts, axis=0)).p_either_way(inflation)[0])

    def beyond(*baselines: np.ndarray) -> tuple[float, float]:
        return tested(*(each - _fitted(np.hstack(baselines), each, samples) for each in (mapped, measured)))

    plain = np.column_stack([looks.colours, looks.densities / max(looks.densities.max(), 1e-9)])
    is_marker = starter is not None and standard_class(heatmap.target) != "cancer"
    caveat, beyond_cancer = _caveat(heatmap, slide), beyond(plain, cancer) if is_marker else (None, None)
    labels = f"{heatmap.target} heatmap", title
    return Agreement(
        heatmap.target,
        title,
        "optical density" if spots.is_comparable else spots.unit,
        mapped[:, 0],
        measured[:, 0],
        *tested(mapped, measured),
        r_of(looks.densities[:, None]),
        r_of(_fitted(looks.colours, measured, samples)),
        *beyond(plain),
        None if caveat == NO_TEST else _quadrat_test(spots, mapped[:, 0], measured[:, 0], labels),
        (*spots.notes, *doubts_about(slide)),
        caveat,
        r_of(cancer) if starter else None,
        optional(in_cancer(mapped, measured, samples, looks.cancer)),
        beyond_cancer[0],
        beyond_cancer[1],
        optional(across_samples(mapped, measured, samples)),
        len(samples) * (len(samples) > 1),
        HELD_OUT in heatmap.notes or PARTS_HELD_OUT in heatmap.notes,
    )


def _caveat(heatmap: Heatmap, slide: Slide) -> str:
    if heatmap.picture not in ("", slide.content_id):
        return f"The heatmap was made from another picture than {slide.name}: check that it belongs to it."
    return next((each for each in (NO_TEST, BY_CHANCE) if each in heatmap.notes), "")


def _fitted(inputs: np.ndarray, wanted: np.ndarray, samples: list[np.ndarray]) -> np.ndarray:
    """By least squares, in each sample by itself."""
    design, fitted = np.column_stack([inputs, np.ones(len(inputs))]), np.empty(wanted.shape)
    for own in samples:
        fitted[own] = design[own] @ np.linalg.lstsq(design[own], wanted[own])[0]
    return fitted


def _quadrat_test(
    spots: Spots, mapped: np.ndarray, measured: np.ndarray, names: tuple[str, str]
) -> QuadratResult | None:
    """Each spot stands for its surroundings, and holds a signal above that signal's mean."""
    corner = spots.positions.min(axis=0) - spots.pitch_px / 2
    extent = np.ptp(spots.positions, axis=0) + spots.pitch_px
    step = extent.max() / _RASTER_PX
    points = np.moveaxis(np.indices(np.ceil(extent / step).astype(int)), 0, -1) * step + corner
    nearest = KDTree(spots.positions).query(points, distance_upper_bound=0.75 * spots.pitch_px)[1]
    first, second = (
        array_map(np.append(each - each.mean(), np.nan)[nearest], name)
        for each, name in zip((mapped, measured), names, strict=True)
    )
    with suppress(CfmError):
        return quadrat_test(first, second, side_px=max(_RASTER_PX / 20, spots.pitch_px / step))
    return None
