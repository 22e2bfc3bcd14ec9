"""Several Quadrat tests on the same quadrats, and how they depend on the settings."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.quadrats.maps import SignalMap
from napari_cfm.quadrats.quadrat import DEFAULT_SIDE_SHARE, MapPair, QuadratResult

Unit = Literal["percent", "um", "px"]
SIZE_FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0)
THRESHOLD_CHANGES = (-0.15, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2, 0.3)


@dataclass(frozen=True)
class QuadratSize:
    value: float = 100 * DEFAULT_SIDE_SHARE
    unit: Unit = "percent"

    def in_px(self, width_px: int, mpp: float | None) -> float:
        if not 0 < self.value < np.inf:
            raise CfmError(f"Quadrats cannot have the size {self.value:g}. Choose a size above 0.")
        if self.unit == "percent":
            return max(round(width_px * self.value / 100), 1)
        if self.unit == "px":
            return self.value
        if mpp is None:
            raise CfmError("The pixel size is unknown. Give it, or give the quadrats' size in percent.")
        return self.value / mpp


@dataclass(frozen=True, eq=False)
class Comparison:
    """One test, and the same test at other settings. Settings at which none is possible are left out."""

    title: str
    result: QuadratResult
    by_side_px: dict[float, QuadratResult]
    by_threshold_change: dict[float, QuadratResult]
    """Both maps' thresholds are changed by the same amount."""

    @property
    def sentence(self) -> str:
        """The verdict, with a caution if most other quadrat sizes do not bear it out."""
        verdicts = [each.verdict for each in self.by_side_px.values()]
        agreeing = verdicts.count(self.result.verdict)
        if (
            self.result.verdict not in ("co-localised", "apart")
            or 2 * agreeing > len(verdicts)
            or not verdicts
        ):
            return self.result.sentence
        return (
            f"{self.result.sentence} It holds at only {agreeing} of the {len(verdicts)} quadrat sizes "
            "that were tried, so it may be luck."
        )


def compare(
    pairs: Mapping[str, tuple[SignalMap, SignalMap]],
    size: QuadratSize,
    *,
    mpp: float | None = None,
    mask: SignalMap | None = None,
    region: Sequence[np.ndarray] = (),
    share: float | None = None,
    vary: bool = True,
    progress: Progress = silent,
) -> list[Comparison]:
    """Test each pair where all the maps have values, so that the tables can be set side by side."""
    extents = [one.extent or Window.whole(one.shape) for pair in pairs.values() for one in pair]
    within = reduce(Window.overlap, extents)
    read = {
        title: MapPair(
            *pair,
            mask=mask,
            region=region,
            within=within,
            progress=portion(progress, 0.7 * index / len(pairs), 0.7 * (index + 1) / len(pairs)),
        )
        for index, (title, pair) in enumerate(pairs.items())
    }
    counted = reduce(np.logical_and, (pair.counted for pair in read.values()))
    comparisons = []
    for index, (title, pair) in enumerate(read.items()):
        pair.counted = counted
        result = pair.test(size.in_px(pair.lattice.window.shape[1], mpp), share=share)
        by_side, by_threshold = {}, {}
        for factor in SIZE_FACTORS if vary else ():
            progress(0.7 + 0.3 * index / len(pairs), "Trying other sizes and thresholds")
            with suppress(CfmError):
                by_side[result.side_px * factor] = pair.test(result.side_px * factor, share=share)
        for change in THRESHOLD_CHANGES if vary else ():
            progress(0.7 + 0.3 * (index + 0.5) / len(pairs), "Trying other sizes and thresholds")
            thresholds = [one.threshold + change * one.is_graded for one in pair.maps]
            by_threshold[change] = pair.test(result.side_px, thresholds, share)
        comparisons.append(Comparison(title, result, _testable(by_side), _testable(by_threshold)))
    return comparisons


def _testable(results: dict[float, QuadratResult]) -> dict[float, QuadratResult]:
    return {setting: result for setting, result in results.items() if result.verdict != "not testable"}
