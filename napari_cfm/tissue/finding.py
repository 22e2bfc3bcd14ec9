"""A slide's tissue map: found once, and changed as its options say."""

import threading
import zlib
from dataclasses import replace
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from napari_cfm.base.cache import load_arrays, store_arrays
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.bright_field import map_bright_field
from napari_cfm.tissue.fluorescence import map_fluorescence
from napari_cfm.tissue.kinds import FILL, REMOVED, TISSUE
from napari_cfm.tissue.light import STANDARD_GLASS, Light
from napari_cfm.tissue.map import TissueMap

_VERSION = 2  # raise it when the map changes, so that cached ones are not reused
_maps: WeakKeyDictionary[Slide, TissueMap] = WeakKeyDictionary()
_locks: WeakKeyDictionary[Slide, threading.Lock] = WeakKeyDictionary()


def tissue_of(slide: Slide, progress: Progress = silent) -> TissueMap:
    """Thread-safe. The first call for a whole slide takes seconds."""
    lock = _locks.setdefault(slide, threading.Lock())
    while not lock.acquire(timeout=0.1):
        progress(0.0, "Finding the tissue")
    try:
        if slide not in _maps:
            _maps[slide] = _as_chosen(_found(slide, progress), slide)
        return _maps[slide]
    finally:
        lock.release()


def share_tissue(slide: Slide, twin: Slide) -> None:
    """For a `twin` that shows the same tissue in other colours."""
    _maps[twin] = tissue_of(slide)


def require_tissue(slide: Slide, progress: Progress = silent) -> TissueMap:
    tissue = tissue_of(slide, progress)
    if not tissue.has_tissue:
        raise CfmError(no_tissue_message(slide, tissue))
    return tissue


def no_tissue_message(slide: Slide, tissue: TissueMap) -> str:
    if not tissue.left_out_px:
        return f"{slide.name}: no tissue was found on it. Check that it is the right image."
    return (
        f"{slide.name}: no tissue was found on it that is free of {' or '.join(tissue.left_out_px)}. "
        "Check its pixel size, or choose to keep artefacts in."
    )


def read_cleaned(slide: Slide, window: Window, downsample: float, *, always_even: bool = False) -> np.ndarray:
    """As `Slide.read`, with poor light corrected, and with fill and all that is left out painted as glass.

    A clean, well-lit image is left exactly as it is, unless `always_even`.
    """
    tissue, pixels = tissue_of(slide), slide.read(window, downsample)
    if window.is_empty:
        return pixels
    glass = np.zeros(2) if slide.is_fluorescence else tissue.light.white
    if not slide.is_fluorescence and (always_even or tissue.light.faults):
        pixels, glass = tissue.light.evened(pixels, window, downsample), np.full(3, STANDARD_GLASS)
    if not tissue.is_clean:
        pixels[tissue.read(tissue.codes, window, downsample) > TISSUE] = np.minimum(glass + 0.5, 255)
    return pixels


def _found(slide: Slide, progress: Progress) -> TissueMap:
    key = ("tissue", _VERSION, slide.content_id, repr(slide.mpp))
    if (stored := load_arrays(key)) is not None:
        codes = np.frombuffer(zlib.decompress(stored["codes"].tobytes()), np.uint8).reshape(stored["shape"])
        light = Light.from_numbers(stored["light"], slide.shape)
        return TissueMap(codes, float(stored["downsample"]), slide.shape, slide.mpp, light)
    slide.build_overview(portion(progress, 0, 0.5))
    found = (
        map_fluorescence(slide)
        if slide.is_fluorescence
        else map_bright_field(slide, portion(progress, 0.5, 1))
    )
    arrays = {
        "codes": np.frombuffer(zlib.compress(found.codes.tobytes(), 1), np.uint8),
        "shape": found.codes.shape,
        "downsample": found.downsample,
        "light": found.light.numbers(),
    }
    store_arrays(key, arrays, is_result=True)
    return found


def _as_chosen(found: TissueMap, slide: Slide) -> TissueMap:
    if not slide.options.keep_artefacts and not slide.options.tissue_edits:
        return found
    codes = found.codes.copy()
    if slide.options.keep_artefacts:
        codes[(codes > TISSUE) & (codes != FILL)] = TISSUE
    for edit in slide.options.tissue_edits:
        inside = np.zeros(codes.shape, np.uint8)
        corners = (np.array(edit.outline) + 0.5) / found.downsample - 0.5
        cv2.fillPoly(inside, [np.rint(corners * 16).astype(np.int32)], 1, shift=4)
        if edit.is_usable:
            codes[inside > 0] = TISSUE
        else:
            codes[(inside > 0) & (codes == TISSUE)] = REMOVED
    return replace(found, codes=codes)
