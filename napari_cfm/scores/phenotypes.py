"""Fluorescence: each cell's intensity in every channel, and phenotypes such as CD8+ CK-."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat
from scipy.spatial import KDTree

from napari_cfm.annotations.corrections import SAME_CELL_PX
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.models.finding import find_nuclei
from napari_cfm.models.measuring import measure_cells
from napari_cfm.models.suitability import doubts_about
from napari_cfm.scores.areas import TissueArea
from napari_cfm.scores.ihc import REMOVED_GRADE
from napari_cfm.scores.measures import PER_MM2, Measure, Tallied
from napari_cfm.scores.measuring import require_pixel_size
from napari_cfm.slides.slide import Slide

OTHER = "other"
MAX_PHENOTYPES = 32
_COLOURS = ("#ffffff", "#ff9500", "#00e5ff", "#ff3b1f", "#a6ff00", "#ff00d4", "#ffe600", "#9fb8ff")
_SIGNS = {"+": True, "-": False, "−": False, "–": False}


@dataclass(frozen=True, eq=False)
class MeasuredChannels:
    """`nuclear` and `ring` are (n, channels) means of the file's own values."""

    nuclei: Nuclei
    channels: tuple[str, ...]
    nuclear: np.ndarray
    ring: np.ndarray
    markers: tuple[str, ...]
    """The channels but the nuclear one."""
    notes: tuple[str, ...] = ()

    def intensity(self, channel: str) -> np.ndarray:
        """(n,): the mean of nucleus and ring, so that a marker counts wherever in the cell it lies."""
        index = self.channels.index(channel)
        return (
            self.nuclear[:, index]
            + np.where(self.ring[:, index] > 0, self.ring[:, index], self.nuclear[:, index])
        ) / 2


def measure_channels(slide: Slide, progress: Progress = silent) -> MeasuredChannels:
    if not slide.is_fluorescence:
        raise CfmError(
            f"{slide.name}: is not a fluorescence image, so it has no channels to measure. Check its stain."
        )
    require_pixel_size(slide)
    nuclei = find_nuclei(slide, progress=portion(progress, 0, 0.5))
    if not len(nuclei):
        raise CfmError(f"{slide.name}: no nuclei were found. Check its nuclear channel and its pixel size.")
    zones = measure_cells(
        nuclei,
        lambda window: slide.read_channels(window, nuclei.downsample),
        slide.shape_at(nuclei.downsample),
        len(slide.channels),
        portion(progress, 0.5, 1),
    )
    markers = tuple(name for index, name in enumerate(slide.channels) if index != slide.nuclear_channel)
    return MeasuredChannels(
        nuclei, slide.channels, zones.inside, zones.ring, markers, tuple(doubts_about(slide))
    )


def suggested_threshold(values: np.ndarray) -> float:
    """Otsu's split of the square roots, but never within the noise of the dimmer cells."""
    from skimage.filters import threshold_otsu

    floor = values.min()
    roots = np.sqrt(np.minimum(values, np.quantile(values, 0.998)) - floor)
    if np.ptp(roots) == 0:
        return float(values.max())
    split = float(threshold_otsu(roots))
    dim = roots[roots <= split]
    return float(f"{floor + max(split, np.median(dim) + 2.5 * dim.std()) ** 2:.4g}")


def parse_phenotype(text: str, channels: Sequence[str]) -> tuple[str, dict[str, bool]]:
    """From "CD8+ CK-" or "T cell = CD8+ CK-", its name and what each channel must be."""
    name, _, rule = (part.strip() for part in text.rpartition("="))
    wanted, rest = {}, rule
    while rest := rest.lstrip(" ,/"):
        fits = [
            (len(spelling), channel)
            for channel in channels
            for spelling in {channel, *re.split(r"[\s()]+", channel)} - {""}
            if rest.casefold().startswith(spelling.casefold())
            and rest[len(spelling) :].lstrip()[:1] in _SIGNS
        ]
        if len({channel for length, channel in fits if length == max(fits)[0]}) != 1:
            raise CfmError(
                f"{rest[:30]!r} does not start with a channel's name and + or -. The channels are: "
                f"{', '.join(channels)}."
            )
        length, channel = max(fits)
        rest = rest[length:].lstrip()
        wanted[channel], rest = _SIGNS[rest[0]], rest[1:]
    if not wanted:
        raise CfmError(f"A phenotype needs channels, each with + or - after it, such as {channels[-1]}+.")
    return name or rule, wanted


class PhenotypeSettings(BaseModel):
    """A channel without a threshold gets the suggested one. Without phenotypes, each marker is one."""

    model_config = ConfigDict(frozen=True)

    thresholds: dict[str, FiniteFloat] = {}
    phenotypes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Phenotypes:
    """A cell counts for every phenotype that it fits, and is drawn as the first. `regraded` removes cells."""

    measured: MeasuredChannels
    settings: PhenotypeSettings
    regraded: np.ndarray
    regions: Sequence[np.ndarray] = ()

    @cached_property
    def thresholds(self) -> dict[str, float]:
        measured, given = self.measured, self.settings.thresholds
        return {
            name: given[name] if name in given else suggested_threshold(measured.intensity(name))
            for name in measured.channels
        }

    @cached_property
    def rules(self) -> dict[str, Mapping[str, bool]]:
        channels = self.measured.channels
        named = dict(parse_phenotype(text, channels) for text in self.settings.phenotypes)
        return dict(
            list((named or {f"{name}+": {name: True} for name in self.measured.markers}).items())[
                :MAX_PHENOTYPES
            ]
        )

    @cached_property
    def is_counted(self) -> np.ndarray:
        nuclei = self.measured.nuclei
        kept = (
            points_inside(self.regions, nuclei.positions) if len(self.regions) else np.ones(len(nuclei), bool)
        )
        rows = nuclei.nearest(
            self.regraded[self.regraded[:, 2] == REMOVED_GRADE, :2], SAME_CELL_PX * nuclei.downsample
        )
        kept[rows[rows >= 0]] = False
        return kept

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """For each phenotype, (n,) bool."""
        return {
            name: np.logical_and.reduce(
                [
                    self.is_counted,
                    *(
                        (self.measured.intensity(channel) > self.thresholds[channel]) == sign
                        for channel, sign in rule.items()
                    ),
                ]
            )
            for name, rule in self.rules.items()
        }

    @property
    def colours(self) -> dict[str, str]:
        """In the order of the labels that `labelled` gives."""
        return {name: _COLOURS[at % len(_COLOURS)] for at, name in enumerate(self.rules)} | {OTHER: "#707070"}

    @property
    def labels(self) -> np.ndarray:
        """(n,) places in `colours`."""
        return np.argmax([*self.members.values(), np.ones_like(self.is_counted)], axis=0).astype(np.uint8)

    def within(self, regions: Sequence[np.ndarray]) -> "Phenotypes":
        return replace(self, regions=regions)

    def labelled(self) -> tuple[Nuclei, dict[str, np.ndarray]]:
        """The counted cells, and further columns for their file."""
        measured, kept = self.measured, self.is_counted
        columns = {
            f"{name}: {part}": values[kept, index].astype(float).round(3)
            for index, name in enumerate(measured.channels)
            for part, values in (("nucleus", measured.nuclear), ("ring", measured.ring))
        }
        columns |= {f"is {name}": own[kept].astype(int) for name, own in self.members.items()}
        return replace(measured.nuclei, labels=self.labels, names=(*self.members, OTHER))[kept], columns

    def distances_um(self) -> dict[tuple[str, str], float]:
        """For two phenotypes, the median distance from a cell of the first to the nearest
        other of the second.
        """
        nuclei, found = self.measured.nuclei, {}
        for target, theirs in self.members.items():
            tree = KDTree(nuclei.positions[theirs])
            for source, own in self.members.items():
                if source != target and own.any() and theirs.any():
                    rows = np.flatnonzero(own)[:: int(own.sum()) // 20_000 + 1]
                    distances = tree.query(nuclei.positions[rows], 2)[0][
                        np.arange(len(rows)), theirs[rows].astype(int)
                    ]
                    if np.isfinite(median := np.median(distances)):
                        found[source, target] = float(median) * (nuclei.mpp or np.nan)
        return found

    def as_either(self, name: str) -> Nuclei:
        """The counted cells, as of one phenotype or not."""
        labels = self.members[name].view(np.uint8)
        return replace(self.measured.nuclei, labels=labels, names=(OTHER, name))[self.is_counted]

    def measures(self, slide: Slide, with_distances: bool = True) -> list[Measure]:
        """Distances are given only between phenotypes that the user named."""
        tissue_mm2, cells = TissueArea(slide, self.regions).mm2, int(self.is_counted.sum())
        measures = [Measure.total("Measured cells", cells)]
        for name, own in self.members.items():
            count, tallied = int(own.sum()), Tallied(name, (name,))
            measures += [
                Measure.total(f"Count: {name}", count, "", tallied),
                Measure.ratio(f"Share: {name}", count, cells, "%", tallied._replace(among=None)),
                Measure.ratio(f"Density: {name}", count, tissue_mm2, PER_MM2, tallied),
            ]
        distances = self.distances_um() if self.settings.phenotypes and with_distances else {}
        return measures + [
            Measure(f"{source} to nearest {target}: median", value, "µm")
            for (source, target), value in distances.items()
        ]
