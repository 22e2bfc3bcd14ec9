"""What a Quadrat test can compare on one image: heatmaps, stains and marked cells."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.base.errors import CfmError
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.quadrats.maps import SignalMap, cells_map, heatmap_map
from napari_cfm.sections.section import Section
from napari_cfm.slides.slide import Slide

PREDICTION, IHC = "Prediction", "IHC"
MARKER_DAB, HAEMATOXYLIN, CYTOKERATIN_DAB = "IHC DAB", "IHC haematoxylin", "cytokeratin DAB"
_CELL_TARGETS = ("cancer", "lymphocyte", "stroma", "normal epithelium", "endothelium", "epithelial")


class MapSignal(NamedTuple):
    map: SignalMap
    section: Section | None = None
    """The section that it was measured on, unless that is the image itself."""


def signals_of(
    slide: Slide,
    heatmaps: Mapping[str, Heatmap],
    ihc: Section | None = None,
    cytokeratin: Section | None = None,
    cells: Cells | None = None,
    evidence_threshold: float = 0.0,
    phenotypes: Mapping[str, np.ndarray] | None = None,
) -> dict[str, MapSignal]:
    """By name. Nothing is read yet. `phenotypes` are (n, 2) positions of cells."""
    signals = [MapSignal(heatmap_map(each, evidence_threshold)) for each in heatmaps.values()]
    if ihc is not None:
        signals += [
            MapSignal(ihc.dab_map(MARKER_DAB), ihc),
            MapSignal(ihc.haematoxylin_map(HAEMATOXYLIN), ihc),
        ]
    if cytokeratin is not None:
        signals.append(MapSignal(cytokeratin.dab_map(CYTOKERATIN_DAB), cytokeratin))
    if cells is not None:
        signals += [
            MapSignal(cells_map(cells.of(name), f"marked {name} cells", slide.shape))
            for name in cells.counts()
        ]
    for name, positions in (phenotypes or {}).items():
        signals.append(MapSignal(cells_map(positions, f"{name} cells", slide.shape)))
    return {signal.map.name: signal for signal in signals}


def usual_marker(targets: list[str]) -> str | None:
    """The latest heatmap that is not of a kind of cell."""
    return next((target for target in reversed(targets) if target not in _CELL_TARGETS), None)


def stained_marker(targets: list[str], chosen: object, ihc: Section | None) -> str | None:
    """The heatmap that the IHC goes with: the `chosen` one, the one that its file names,
    or the only marker.
    """
    if chosen in targets:
        return str(chosen)
    markers = [target for target in targets if target not in _CELL_TARGETS]
    if len(markers) > 1 and ihc is not None:
        name = ihc.slide.name
        markers = [each for each in markers if any(_is_named(part, name) for part in each.split("|"))]
    return markers[0] if len(markers) == 1 else None


def _is_named(marker: str, file_name: str) -> bool:
    return bool(marker and re.search(rf"(?<![^\W_]){re.escape(marker)}(?![^\W_])", file_name, re.IGNORECASE))


def usual_pairs(names: list[str], marker: str | None) -> dict[str, tuple[str, str]]:
    """As in the paper: where the cancer is against where the marker is, predicted and measured."""

    def first_of(*wanted: str | None) -> str | None:
        return next((name for name in wanted if name in names), None)

    spots = [name for name in names if name.endswith(" spots")]
    predicted = [name for name in names if name not in (MARKER_DAB, HAEMATOXYLIN, CYTOKERATIN_DAB, *spots)]
    cancer = first_of("cancer heatmap", "marked cancer cells", *predicted)
    rest = [name for name in (f"{marker} heatmap", "lymphocyte heatmap", *predicted) if name != cancer]
    pairs = {
        PREDICTION: (cancer, first_of(*rest)),
        IHC: (first_of(CYTOKERATIN_DAB, cancer, HAEMATOXYLIN), first_of(MARKER_DAB, *spots)),
    }
    return {title: (first, second) for title, (first, second) in pairs.items() if first and second}


def comparable(first: MapSignal, second: MapSignal) -> tuple[SignalMap, SignalMap]:
    if first.map.name == second.map.name:
        raise CfmError(f"{first.map.name} is chosen twice. Choose two different maps.")
    for section in (first.section, second.section):
        if section is not None and section.alignment.failed and first.section is not second.section:
            raise CfmError(
                f"{section.slide.name}: is not aligned, so it cannot be compared with another section. "
                "Align it with landmark pairs first."
            )
    return first.map, second.map
