"""How well a heatmap agrees with a measurement, beside what cell density or colour alone would give."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.cohort.significance import ALPHA
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.card import NO_TEST
from napari_cfm.models.suitability import doubts_about
from napari_cfm.slides.slide import Slide
from napari_cfm.quadrats.maps import array_map
from napari_cfm.quadrats.quadrat import QuadratResult, quadrat_test
from napari_cfm.spots.dependence import Waves, correlations
from napari_cfm.spots.reading import FEWEST_SPOTS
from napari_cfm.spots.sampling import heatmap_at, looks_of
from napari_cfm.spots.spots import Spots, genes_in

_RASTER_PX = 600


@dataclass(frozen=True, eq=False)
class Agreement:
    """`mapped` and `measured` are (n,) values at the spots. P-values allow for spatial dependence."""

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

    @property
    def sentence(self) -> str:
        return f"{self._finding()} {self.caveat}".strip()

    def _finding(self) -> str:
        figures = f"r = {self.r:.2f}, p = {self.p:.2g}, {len(self.mapped):,} spots"
        if self.p > ALPHA:
            return (
                f"There is no evidence that the {self.target} heatmap follows {self.measurement} ({figures})."
            )
        adds = self.p_beyond <= ALPHA and self.r * self.r_beyond > 0
        return (
            f"The {self.target} heatmap {'follows' if self.r > 0 else 'runs against'} "
            f"{self.measurement} ({figures}), "
            + ("and says more than" if adds else "but is not shown to say more than")
            + " cell density and colour do."
        )

    def rows(self) -> list[list[str]]:
        quadrat = self.quadrat
        return [
            ["The heatmap", f"r = {self.r:.2f}"],
            ["Cell density alone", f"r = {self.r_density:.2f}"],
            ["Colour alone, at its best", f"r = {self.r_colour:.2f}"],
            ["The heatmap beyond both", f"r = {self.r_beyond:.2f}, p = {self.p_beyond:.2g}"],
            ["Quadrat test", quadrat.verdict if quadrat else "not testable"],
        ]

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
    looks, waves = looks_of(slide, spots, portion(progress, 0.2, 0.95)), Waves(spots.positions)
    plain = np.column_stack([looks.colours, looks.densities / max(looks.densities.max(), 1e-9)])
    beyond = [each - _fitted(plain, each) for each in (mapped, measured)]
    return Agreement(
        heatmap.target,
        title,
        "optical density" if spots.is_comparable else spots.unit,
        mapped[:, 0],
        measured[:, 0],
        float(correlations(mapped, measured)[0]),
        float(waves.products(mapped, measured).p_either_way[0]),
        float(correlations(looks.densities[:, None], measured)[0]),
        float(correlations(_fitted(looks.colours, measured), measured)[0]),
        float(correlations(*beyond)[0]),
        float(waves.products(*beyond).p_either_way[0]),
        _quadrat_test(spots, mapped[:, 0], measured[:, 0], (f"{heatmap.target} heatmap", title)),
        (*spots.notes, *doubts_about(slide)),
        _caveat(heatmap, slide),
    )


def _caveat(heatmap: Heatmap, slide: Slide) -> str:
    if heatmap.picture not in ("", slide.content_id):
        return f"The heatmap was made from another picture than {slide.name}: check that it belongs to it."
    return NO_TEST if NO_TEST in heatmap.notes else ""


def _fitted(inputs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    design = np.column_stack([inputs, np.ones(len(inputs))])
    return design @ np.linalg.lstsq(design, wanted)[0]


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
