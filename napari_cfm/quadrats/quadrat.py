"""The Quadrat test: do two signals fall into the same squares of an image more often than by chance?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.quadrats.maps import Lattice, SignalMap, array_map, heatmap_map, inside_polygons
from napari_cfm.quadrats.significance import is_one_sided, shift_p_value, signed_root_chi2

UNUSED, BOTH, ONLY_A, ONLY_B, NEITHER = range(5)
DEFAULT_SIDE_SHARE = 0.1
SIGNIFICANCE = 0.05
MAX_QUADRATS = 1_000_000
_LEAST_EXPECTED = 5
_LEAST_TISSUE = 0.25


@dataclass(frozen=True, eq=False)
class QuadratResult:
    """The paper's 2 x 2 table with its tests. `states` holds UNUSED, BOTH, ... for every quadrat."""

    names: tuple[str, str]
    states: np.ndarray
    window: Window
    """The pixels that were divided; the first quadrat starts at its corner."""
    side_px: float
    thresholds: tuple[float, float]
    shares: tuple[float, float]
    table: tuple[tuple[int, int], tuple[int, int]]
    """((both, only A), (only B, neither))"""
    chi2: float
    p: float
    p_shift: float
    p_exact: float | None
    """Fisher's exact test, where an expected count is below 5."""
    are_one_sided: bool = False
    """Each map is one patch at an edge. Two such meet by luck more often than any shift can tell."""

    @property
    def ratio(self) -> float:
        """both / (only A + only B): our reading of the paper's co-localisation ratio."""
        (both, only_a), (only_b, _) = self.table
        return _quotient(both, only_a + only_b)

    @property
    def odds_ratio(self) -> float:
        (both, only_a), (only_b, neither) = self.table
        return _quotient(both * neither, only_a * only_b)

    @property
    def expected_both(self) -> float:
        (both, only_a), (only_b, _) = self.table
        return (both + only_a) * (both + only_b) / int(np.sum(self.table))

    @property
    def verdict(self) -> str:
        """ "co-localised", "apart", "no evidence" or "not testable"."""
        if self._uniform_map():
            return "not testable"
        if self.are_one_sided or max(self.p_shift, self.p_exact or 0) >= SIGNIFICANCE:
            return "no evidence"
        return "co-localised" if self.table[0][0] > self.expected_both else "apart"

    @property
    def sentence(self) -> str:
        if uniform := self._uniform_map():
            return f"No test is possible, because {uniform}: change its threshold or the quadrat size."
        pair = f"The {self.names[0]} and the {self.names[1]}"
        unclear = f"It is not clear that {pair[0].lower()}{pair[1:]} go together"
        if self.are_one_sided:
            return f"{unclear}: each is a single patch at an edge, and two such often meet by luck."
        counts = (
            f"{self.table[0][0]} of {np.sum(self.table)} quadrats hold both, where chance gives "
            f"{self.expected_both:.1f} (shift p {p_relation(self.p_shift)}"
            + ("" if self.p_exact is None else f", exact p {p_relation(self.p_exact)}")
            + ")"
        )
        return {
            "co-localised": f"{pair} are co-localised: {counts}.",
            "apart": f"{pair} avoid each other: {counts}.",
            "no evidence": f"{unclear}: {counts}.",
        }[self.verdict]

    def _uniform_map(self) -> str | None:
        (both, only_a), (only_b, _) = self.table
        for name, count in zip(self.names, (both + only_a, both + only_b), strict=True):
            if count in (0, np.sum(self.table)):
                return f"{'every' if count else 'no'} quadrat holds the {name}"
        return None

    def as_dict(self) -> dict[str, Any]:
        fields = (
            "table chi2 p p_shift p_exact ratio odds_ratio verdict sentence names side_px thresholds shares"
        )
        return {field: getattr(self, field) for field in fields.split()}


def _quotient(above: int, below: int) -> float:
    return above / below if below else float("inf") if above else float("nan")


def p_relation(p: float) -> str:
    """ "= 0.012" or "< 0.0001"."""
    return "< 0.0001" if p < 1e-4 else f"= {p:.2g}"


class MapPair:
    """Two maps read once, to be tested at any quadrat size and threshold.

    Areas beyond 4,096 x 4,096 pixels are read at a regular lattice of that many points.
    """

    def __init__(
        self,
        a: Any,
        b: Any,
        *,
        mask: Any = None,
        region: Sequence[np.ndarray] = (),
        within: Window | None = None,
        progress: Progress = silent,
    ) -> None:
        self.maps = _as_map(a, "first map"), _as_map(b, "second map")
        shape = self.maps[0].shape
        if self.maps[1].shape != shape:
            sizes = " but ".join(f"the {one.name} is {one.shape[1]} x {one.shape[0]} px" for one in self.maps)
            raise CfmError(f"The maps must cover the same image: {sizes}. Align them first.")
        polygons = [np.asarray(polygon, float) for polygon in region]
        window = _bounds(polygons, shape)
        for extent in (within, self.maps[0].extent, self.maps[1].extent):
            window = window.overlap(extent or window)
        if window.is_empty:
            raise CfmError("The maps cover no common area there. Make the heatmaps for the same part.")
        self.lattice = Lattice.over(window)
        self.values = [
            one.sample(self.lattice, portion(progress, index / 2, (index + 1) / 2))
            for index, one in enumerate(self.maps)
        ]
        self.counted = ~np.isnan(self.values[0]) & ~np.isnan(self.values[1])
        if mask is not None:
            mask = mask if isinstance(mask, SignalMap) else array_map(mask, "The mask", shape)
            self.counted &= mask.sample(self.lattice, silent) > 0
        if polygons:
            self.counted &= inside_polygons(polygons, self.lattice)

    @property
    def default_side_px(self) -> int:
        return max(round(self.lattice.window.shape[1] * DEFAULT_SIDE_SHARE), 1)

    def test(
        self,
        side_px: float | None = None,
        thresholds: Sequence[float | None] = (None, None),
        share: float | None = None,
    ) -> QuadratResult:
        from scipy import stats

        side_px = self.default_side_px if side_px is None else side_px
        self._check(side_px, thresholds, share)
        first, second = (
            one.threshold if given is None else given
            for one, given in zip(self.maps, thresholds, strict=True)
        )
        area = self._sum_by_quadrat(self.counted, side_px)
        used = self._used(area, side_px)
        in_a, share_a = self._holds(0, first, share, area, used, side_px)
        in_b, share_b = self._holds(1, second, share, area, used, side_px)
        states = np.select([~used, in_a & in_b, in_a, in_b], [UNUSED, BOTH, ONLY_A, ONLY_B], NEITHER)
        both, only_a, only_b, neither = (int(n) for n in np.bincount(states.ravel(), minlength=5)[1:])
        table = (both, only_a), (only_b, neither)
        total = int(used.sum())
        chi2 = float(signed_root_chi2(both, float(both + only_a), float(both + only_b), total) ** 2)
        least_expected = np.sum(table, axis=0).min() * np.sum(table, axis=1).min() / total
        return QuadratResult(
            names=(self.maps[0].name, self.maps[1].name),
            states=states.astype(np.uint8),
            window=self.lattice.window,
            side_px=side_px,
            thresholds=(first, second),
            shares=(share_a, share_b),
            table=table,
            chi2=chi2,
            p=float(stats.chi2.sf(chi2, 1)),
            p_shift=shift_p_value(in_a, in_b, used),
            p_exact=float(stats.fisher_exact(table).pvalue) if least_expected < _LEAST_EXPECTED else None,
            are_one_sided=is_one_sided(in_a, used) and is_one_sided(in_b, used),
        )

    def _check(self, side_px: float, thresholds: Sequence[float | None], share: float | None) -> None:
        height, width = self.lattice.window.shape
        smallest = max(self.lattice.step, int(np.ceil(np.sqrt(height * width / MAX_QUADRATS))))
        if not smallest <= side_px < np.inf:
            raise CfmError(
                f"Quadrats of {side_px:g} px do not suit this area. Choose at least {smallest} px."
            )
        if share is not None and not 0 <= share < 1:
            raise CfmError(f"A share of {share:g} is impossible. Choose one from 0 to below 1.")
        if any(threshold is not None and not np.isfinite(threshold) for threshold in thresholds):
            raise CfmError("A threshold must be a number.")

    def _starts(self, side_px: float) -> list[np.ndarray]:
        """Per axis, the first lattice point of every quadrat."""
        window = self.lattice.window
        offsets = self.lattice.rows - window.top, self.lattice.columns - window.left
        return [np.unique((along + 0.5) // side_px, return_index=True)[1] for along in offsets]

    def _sum_by_quadrat(self, flags: np.ndarray, side_px: float) -> np.ndarray:
        down, across = self._starts(side_px)
        bands = [band.sum(axis=0, dtype=np.int32) for band in np.split(flags, down[1:])]
        return np.add.reduceat(np.array(bands), across, axis=1)

    def _used(self, area: np.ndarray, side_px: float) -> np.ndarray:
        """Quadrats of which half lies in the image, and a quarter of that on tissue and in the region."""
        sides = [
            np.diff(starts, append=size)
            for starts, size in zip(self._starts(side_px), self.lattice.shape, strict=True)
        ]
        points = np.outer(*sides)
        used = (points >= 0.5 * (side_px // self.lattice.step) ** 2) & (area >= _LEAST_TISSUE * points)
        if used.sum() < 4:
            raise CfmError(
                f"Only {used.sum()} quadrats of {side_px:g} px fit where the {self.maps[0].name} and the "
                f"{self.maps[1].name} both have values. Choose smaller quadrats or a larger area."
            )
        return used

    def _holds(
        self,
        index: int,
        threshold: float,
        share: float | None,
        area: np.ndarray,
        used: np.ndarray,
        side: float,
    ) -> tuple[np.ndarray, float]:
        above = self._sum_by_quadrat((self.values[index] > threshold) & self.counted, side)
        if share is None:
            share = float(np.clip(above[used].sum() / area[used].sum(), self.maps[index].least_share, 0.5))
        return used & (above > share * area + 1e-9), share


def _as_map(values: Any, name: str) -> SignalMap:
    if isinstance(values, Heatmap):
        return heatmap_map(values)
    return values if isinstance(values, SignalMap) else array_map(values, name)


def _bounds(polygons: list[np.ndarray], shape: tuple[int, int]) -> Window:
    if not polygons:
        return Window.whole(shape)
    corners = np.concatenate(polygons)
    top, left = (int(edge) for edge in np.ceil(corners.min(axis=0)))
    bottom, right = (int(edge) + 1 for edge in np.floor(corners.max(axis=0)))
    window = Window(top, left, bottom, right).overlap(Window.whole(shape))
    if window.is_empty:
        raise CfmError("The region lies outside the image. Draw it on the tissue.")
    return window


def quadrat_test(
    a: Any,
    b: Any,
    *,
    side_px: float | None = None,
    mask: Any = None,
    region: Sequence[np.ndarray] = (),
    thresholds: Sequence[float | None] = (None, None),
    share: float | None = None,
    progress: Progress = silent,
) -> QuadratResult:
    """Test two maps of one image for co-localisation.

    Args:
        a, b: 2-D arrays of one shape, or heatmaps. NaN marks pixels without a value.
        side_px: a quadrat's side; by default a tenth of the width.
        mask: a 2-D array of any size that covers the image. Only pixels inside it count.
        region: (k, 2) polygons of (row, column). If there are any, only their inside counts.
        thresholds: for each map, the value above which a pixel holds the signal; by default 0.
        share: of its pixels that a quadrat needs; by default the map's average, kept within 1% to 50%.
        progress: see the API's page.

    Returns:
        The 2 x 2 `table`, its statistics, and a `verdict` and `sentence` that rest on `p_shift`.

    Raises:
        CfmError: if the maps do not cover the same image, or there are under 4 or over a million quadrats.
    """
    return MapPair(a, b, mask=mask, region=region, progress=progress).test(side_px, thresholds, share)
