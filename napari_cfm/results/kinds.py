"""The kinds of result that are kept for an image, beside its heatmaps."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.annotations.nuclei import ARRAYS, Nuclei
from napari_cfm.annotations.outlines import RAYS
from napari_cfm.base.geometry import Window
from napari_cfm.models.network.calls import TissueCalls
from napari_cfm.quadrats.comparison import Comparison
from napari_cfm.quadrats.quadrat import QuadratResult
from napari_cfm.results import version1
from napari_cfm.results.store import Packed, ResultKind
from napari_cfm.scores.measuring import MeasuredIhc
from napari_cfm.scores.phenotypes import MeasuredChannels
from napari_cfm.spots.checking import Agreement
from napari_cfm.stains.location import PLACES
from napari_cfm.stains.separation import Stains
from napari_cfm.stains.staining import Staining

Fields = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


class FoundCells(NamedTuple):
    nuclei: Nuclei
    searched: tuple[np.ndarray, ...] = ()
    """Polygons; none if the whole image was searched."""
    notes: tuple[str, ...] = ()


class ScoredIhc(NamedTuple):
    measured: MeasuredIhc
    section: str = ""
    """The name of the aligned section that was measured, unless it was the image itself."""


class QuadratTests(NamedTuple):
    comparisons: list[Comparison]
    area: str
    region: list[np.ndarray]
    inputs: dict[str, Any]
    """The settings that it was run with, and the name of its area."""


def _pack_nuclei(nuclei: Nuclei) -> Packed:
    about = {"names": nuclei.names, "downsample": nuclei.downsample, "mpp": nuclei.mpp}
    return {"nuclei": about}, {name: getattr(nuclei, name) for name in ARRAYS}


def _unpack_nuclei(stored: Fields, arrays: Arrays) -> Nuclei:
    about, count = stored["nuclei"], len(arrays["labels"])
    shapes = (count, 2), (count,), (count,), (count, RAYS), (count, 3)
    is_whole = [arrays[name].shape for name in ARRAYS] == list(shapes) and np.isfinite(
        arrays["positions"]
    ).all()
    if not is_whole or arrays["labels"].max(initial=0) >= len(about["names"]) or not about["downsample"] > 0:
        raise ValueError("the nuclei's arrays do not fit each other")
    positions, labels, confidence, ray_steps, colour = (arrays[name] for name in ARRAYS)
    nuclei = Nuclei(
        positions,
        labels,
        confidence,
        ray_steps,
        colour,
        tuple(about["names"]),
        about["downsample"],
        about["mpp"],
    )
    nuclei.prepare()
    return nuclei


def _per_cell(arrays: Arrays, name: str) -> np.ndarray:
    if len(arrays[name]) != len(arrays["labels"]):
        raise ValueError(f"{name} does not fit the nuclei")
    return arrays[name]


def _pack_cells(found: FoundCells) -> Packed:
    about, arrays = _pack_nuclei(found.nuclei)
    return about | {
        "searched": [each.tolist() for each in found.searched],
        "notes": found.notes,
    }, arrays


def _unpack_cells(stored: Fields, arrays: Arrays) -> FoundCells:
    searched = tuple(np.array(each, float).reshape(-1, 2) for each in stored["searched"])
    return FoundCells(_unpack_nuclei(stored, arrays), searched, tuple(stored["notes"]))


def _pack_ihc(scored: ScoredIhc) -> Packed:
    measured, staining = scored.measured, scored.measured.staining
    about, arrays = _pack_nuclei(staining.nuclei)
    about |= {
        "stains": staining.stains.model_dump(),
        "counted_by": measured.counted_by,
        "notes": measured.notes,
        "location": staining.location,
        "stained_mm2": [staining.stained_mm2, staining.bare_mm2],
    }
    arrays |= {"nuclear": staining.nuclear, "ring": staining.ring}
    if staining.membrane is not None:
        arrays["membrane"] = staining.membrane
    if measured.is_cancer is not None:
        arrays["is_cancer"] = measured.is_cancer
    return about | {"section": scored.section}, arrays


def _unpack_ihc(stored: Fields, arrays: Arrays) -> ScoredIhc:
    nuclear, ring = _per_cell(arrays, "nuclear"), _per_cell(arrays, "ring")
    staining = Staining(
        _unpack_nuclei(stored, arrays),
        nuclear,
        ring,
        _per_cell(arrays, "membrane") if "membrane" in arrays else None,
        Stains(**stored["stains"]),
        stored["location"] if stored.get("location") in PLACES else version1.location_of(nuclear, ring),
        *map(float, stored.get("stained_mm2", (0, 0))),
    )
    is_cancer = _per_cell(arrays, "is_cancer") if "is_cancer" in arrays else None
    return ScoredIhc(
        MeasuredIhc(staining, is_cancer, stored["counted_by"], tuple(stored["notes"])),
        stored["section"],
    )


def _pack_channels(measured: MeasuredChannels) -> Packed:
    about, arrays = _pack_nuclei(measured.nuclei)
    about |= {"channels": measured.channels, "markers": measured.markers, "notes": measured.notes}
    return about, arrays | {"nuclear": measured.nuclear, "ring": measured.ring}


def _unpack_channels(stored: Fields, arrays: Arrays) -> MeasuredChannels:
    nuclear, ring = _per_cell(arrays, "nuclear"), _per_cell(arrays, "ring")
    channels, markers, notes = (tuple(stored[name]) for name in ("channels", "markers", "notes"))
    return MeasuredChannels(_unpack_nuclei(stored, arrays), channels, nuclear, ring, markers, notes)


def _pack_quadrats(arrays: dict[str, np.ndarray], result: QuadratResult) -> dict[str, Any]:
    arrays[name := f"states_{len(arrays)}"] = result.states
    return asdict(result) | {"states": name}


def _unpack_quadrats(arrays: Arrays, plain: Fields) -> QuadratResult:
    values = {each.name: plain[each.name] for each in fields(QuadratResult)}
    values |= {name: tuple(values[name]) for name in ("names", "thresholds", "shares")}
    values |= {
        "states": arrays[plain["states"]],
        "window": Window(*plain["window"]),
        "table": tuple(map(tuple, plain["table"])),
    }
    return QuadratResult(**values)


def _pack_tests(tests: QuadratTests) -> Packed:
    arrays: dict[str, np.ndarray] = {}
    plain = partial(_pack_quadrats, arrays)
    comparisons = [
        {
            "title": each.title,
            "result": plain(each.result),
            "by_side_px": [(side, plain(result)) for side, result in each.by_side_px.items()],
            "by_threshold_change": [
                (change, plain(result)) for change, result in each.by_threshold_change.items()
            ],
        }
        for each in tests.comparisons
    ]
    region = [each.tolist() for each in tests.region]
    return {"comparisons": comparisons, "area": tests.area, "region": region, "inputs": tests.inputs}, arrays


def _unpack_tests(stored: Fields, arrays: Arrays) -> QuadratTests:
    result = partial(_unpack_quadrats, arrays)
    comparisons = [
        Comparison(
            each["title"],
            result(each["result"]),
            {side: result(plain) for side, plain in each["by_side_px"]},
            {change: result(plain) for change, plain in each["by_threshold_change"]},
        )
        for each in stored["comparisons"]
    ]
    return QuadratTests(
        comparisons, stored["area"], [np.array(each, float) for each in stored["region"]], stored["inputs"]
    )


def _pack_check(agreement: Agreement) -> Packed:
    about = {each.name: getattr(agreement, each.name) for each in fields(Agreement)}
    arrays = {name: about.pop(name) for name in ("mapped", "measured")}
    return about | {"quadrat": agreement.quadrat and _pack_quadrats(arrays, agreement.quadrat)}, arrays


def _unpack_check(stored: Fields, arrays: Arrays) -> Agreement:
    if arrays["mapped"].shape != arrays["measured"].shape:
        raise ValueError("the heatmap's values do not fit the measured ones")
    own: dict[str, Any] = {name: arrays[name] for name in ("mapped", "measured")}
    own["quadrat"] = stored["quadrat"] and _unpack_quadrats(arrays, stored["quadrat"])
    return Agreement(**{**stored, **own, "notes": tuple(stored["notes"])})


def _pack_calls(calls: TissueCalls) -> Packed:
    return {"downsample": calls.downsample}, {"odds": np.stack(calls[:2])}


def _unpack_calls(stored: Fields, arrays: Arrays) -> TissueCalls:
    cancer, epithelium = arrays["odds"].astype(np.int8)
    if cancer.ndim != 2 or not cancer.size or not stored["downsample"] > 0:
        raise ValueError("the compartments are no map")
    return TissueCalls(cancer, epithelium, float(stored["downsample"]))


CALLS = ResultKind("compartments", _pack_calls, _unpack_calls)
CELLS = ResultKind("cells", _pack_cells, _unpack_cells)
IHC_SCORE = ResultKind("ihc", _pack_ihc, _unpack_ihc)
CHANNELS = ResultKind("channels", _pack_channels, _unpack_channels)
QUADRATS = ResultKind("quadrats", _pack_tests, _unpack_tests)
CHECK = ResultKind("check", _pack_check, _unpack_check)
REFUSAL: ResultKind[str] = ResultKind(
    "refusal", lambda text: ({"text": text}, {}), lambda stored, _: str(stored["text"])
)
"""Why an image has no score."""
