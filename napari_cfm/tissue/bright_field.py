"""Telling tissue from glass and artefacts in a bright-field image, with a small network."""

import math

import cv2
import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.inference import run_network
from napari_cfm.base.progress import Progress
from napari_cfm.base.threads import parallel_map
from napari_cfm.slides.options import ASSUMED_MPP, IHC
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.checks import check_patches, drop_unstained, is_colourless, mark_surround
from napari_cfm.tissue.kinds import BLUR, BUBBLE, FILL, FOLD, GLASS, PEN, PIGMENT, TEXT, TISSUE
from napari_cfm.tissue.light import Light, find_light, is_stained_all_over
from napari_cfm.tissue.map import TissueMap, disc
from napari_cfm.tissue.network_input import (
    LOGIT_PER_LEVEL,
    NETWORK,
    WORKING_MPP,
    density_bytes,
    palest_colour,
)
from napari_cfm.tissue.pigment import black_specks

_CODES = np.array([GLASS, TISSUE, PEN, FOLD, BUBBLE, BLUR, TEXT, FILL], np.uint8)  # of the network's outputs
_BLOCK_PX, _MARGIN_PX = 512, 48
_OVERVIEW_PX = 1400
_MOST_MAP_PX = 24 * 10**6
_SURE, _DOUBTFUL = 1.5, -0.5  # an artefact's log odds against tissue and glass
_COARSEST_FOR_DETAIL_MPP = 2.6  # beyond it, neither focus nor single specks can be judged
# In pixels of the network's answer, which are 4 µm wide.
_LEAST_AREAS = {PEN: 20, FOLD: 150, BUBBLE: 30, BLUR: 400, TEXT: 12, FILL: 20}
_LARGEST_GAP = 1500  # a fat cell or a small lumen belongs to its tissue
_SPECK = 60  # dust, on a whole slide


def map_bright_field(slide: Slide, progress: Progress) -> TissueMap:
    found = _mapped(slide, working := _working_downsample(slide), progress)
    # Much ink in a small picture of unknown scale means a thumbnail, whose thin strokes need every pixel.
    if (
        slide.mpp is None
        and 1 < working < WORKING_MPP / ASSUMED_MPP
        and found.areas_px[PEN] > 0.2 * found.areas_px[TISSUE]
    ):
        return _mapped(slide, 1.0, progress)
    return found


def _mapped(slide: Slide, working: float, progress: Progress) -> TissueMap:
    shape = slide.shape_at(working)
    coarse = float(max(2 ** math.ceil(math.log2(max(slide.shape) / _OVERVIEW_PX)), min(working, 2)))
    overview = slide.read(Window.whole(slide.shape_at(coarse)), coarse)
    white, is_grey = palest_colour(overview), is_colourless(overview)
    sees_detail = working * (slide.mpp or ASSUMED_MPP) <= _COARSEST_FOR_DETAIL_MPP
    sees_blur = sees_detail and (slide.mpp is not None or working == WORKING_MPP / ASSUMED_MPP)
    is_ihc = slide.stain_guess.stain in IHC
    by = 2 ** max(math.ceil(math.log2(math.prod(shape) / _MOST_MAP_PX) / 2), 1)
    codes = np.zeros([-(-length // by) for length in shape], np.uint8)
    specks: list[np.ndarray] = [np.empty((0, 2), np.intp)]

    def classify(block: Window) -> None:
        padded = Window(*block[:2], *(edge + -edge % 16 for edge in block[2:])).grown(_MARGIN_PX)
        pixels = slide.read(padded, working)
        found = _answers(density := density_bytes(pixels, white), sees_blur)
        drop_unstained(found, pixels, density, is_grey)
        found = found[_MARGIN_PX // 2 :, _MARGIN_PX // 2 :]
        part = covering(block, 1 / by)
        codes[part.slices] = found[:: by // 2, :: by // 2][: part.shape[0], : part.shape[1]]
        if sees_detail:
            specks.append(
                black_specks(np.ascontiguousarray(pixels[block.within(padded)]), white, is_ihc) + block[:2]
            )

    blocks = Window.whole(shape).blocks(_BLOCK_PX)
    if slide.is_whole_slide:
        blocks = [
            block for block in blocks if not _is_bare(overview, covering(block, working / coarse), white)
        ]
    for done, _ in enumerate(parallel_map(classify, blocks), 1):
        progress(done / len(blocks), "Finding the tissue")
    _tidy(codes, (2 / by) ** 2, slide.is_whole_slide)
    mark_surround(codes, overview, working * by / coarse)
    check_patches(
        codes,
        overview,
        white,
        working * by / coarse,
        working * by * (slide.mpp or ASSUMED_MPP),
        slide.stain_guess.stain,
    )
    if codes.max() > TISSUE:
        _drop_scraps(codes, (2 / by) ** 2)  # the checks may have left some
    if not slide.is_whole_slide:
        codes, by = (
            cv2.resize(codes, None, fx=by, fy=by, interpolation=cv2.INTER_NEAREST)[: shape[0], : shape[1]],
            1,
        )
    _add_pigment(codes, np.concatenate(specks) // by, grow=by == 1)
    rows, columns = (
        np.minimum(((np.arange(count) + 0.5) * coarse / (working * by)).astype(int), length - 1)
        for count, length in zip(overview.shape[:2], codes.shape, strict=True)
    )
    light = find_light(overview, codes[rows][:, columns], coarse, slide.shape, not slide.is_whole_slide)
    if (
        is_ihc
        and not light.is_from_glass
        and is_stained_all_over(overview[codes[rows][:, columns] == TISSUE])
    ):
        light = Light.assumed(slide.shape)
    return TissueMap(np.ascontiguousarray(codes), working * by, slide.shape, slide.mpp, light)


def _working_downsample(slide: Slide) -> float:
    if slide.mpp is None:  # a small picture may be a thumbnail
        return float(np.clip(max(slide.shape) // 200, 1, WORKING_MPP / ASSUMED_MPP))
    wanted = max(WORKING_MPP / slide.mpp, 1.0)
    # The network bears a scale that is somewhat off, and a stored level is read most quickly.
    stored = [
        level.downsample[0] for level in slide.pyramid.levels if abs(level.downsample[0] / wanted - 1) < 0.2
    ]
    return float(stored[0] if stored and slide.is_whole_slide else round(wanted))


def _is_bare(overview: np.ndarray, window: Window, white: np.ndarray) -> bool:
    part = overview[window.grown(1).overlap(Window.whole(overview.shape)).slices].reshape(-1, 3)
    return bool(np.ptp(part, axis=0).max() <= 5 and (part[0] > 0.9 * white).all())


def _answers(image: np.ndarray, sees_blur: bool) -> np.ndarray:
    """The codes, at half the image's size.

    An artefact needs a sure core, and then takes in its doubtful rim.
    """
    [levels] = run_network(NETWORK, image)
    rows, columns = levels.shape[:2]
    planes = (
        levels.reshape(rows, columns, len(_CODES), 2, 2)
        .transpose(2, 0, 3, 1, 4)
        .reshape(-1, 2 * rows, 2 * columns)
    )
    glass, tissue, blur = planes[0], planes[1], planes[_CODES.tolist().index(BLUR)]
    if not sees_blur:
        np.maximum(tissue, blur, out=tissue)
        blur[:] = 0
    codes = (tissue > glass).view(np.uint8)
    lead = planes[2:].max(axis=0).astype(np.int16) - np.maximum(glass, tissue)
    is_sure = lead > _SURE / LOGIT_PER_LEVEL
    if is_sure.any():
        count, labels = cv2.connectedComponents((lead > _DOUBTFUL / LOGIT_PER_LEVEL).view(np.uint8))
        is_artefact = np.bincount(labels[is_sure], minlength=count) > 0.1 * np.bincount(labels.ravel())
        codes[is_artefact[labels]] = _CODES[2:][planes[2:, is_artefact[labels]].argmax(axis=0)]
    return codes


def _tidy(codes: np.ndarray, scale: float, is_whole_slide: bool) -> None:
    """In place: drop doubtful scraps, close small gaps, and keep a margin from artefacts."""
    if not codes.any():
        return
    left, top, width, height = cv2.boundingRect(codes)
    codes = codes[
        Window(top, left, top + height, left + width).grown(4).overlap(Window.whole(codes.shape)).slices
    ]
    if codes.max() > TISSUE:
        _drop_scraps(codes, scale)
    _, labels, statistics, _ = cv2.connectedComponentsWithStats(
        (codes == GLASS).view(np.uint8), connectivity=4
    )
    is_gap = statistics[:, cv2.CC_STAT_AREA] < _LARGEST_GAP * scale
    # What touches the image's edge may be the start of open glass, unless it is very small.
    rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    is_gap[rim] &= statistics[rim, cv2.CC_STAT_AREA] < min(_LARGEST_GAP * scale / 8, codes.size / 20)
    is_gap[0] = False
    if codes.max() > TISSUE:
        is_gap[labels[cv2.dilate((codes > TISSUE).view(np.uint8), disc(1)) > 0]] = False
    codes[is_gap[labels]] = TISSUE
    if is_whole_slide:
        _, labels, statistics, _ = cv2.connectedComponentsWithStats((codes == TISSUE).view(np.uint8))
        codes[(codes == TISSUE) & (statistics[:, cv2.CC_STAT_AREA] < _SPECK * scale)[labels]] = GLASS
    if codes.max() > TISSUE:
        on_top = cv2.dilate(np.where((codes > TISSUE) & (codes != FILL), codes, 0), disc(1))
        np.copyto(codes, on_top, where=(codes <= TISSUE) & (on_top > 0))
        codes[(codes == GLASS) & (cv2.dilate((codes == FILL).view(np.uint8), disc(1)) > 0)] = FILL


def _drop_scraps(codes: np.ndarray, scale: float) -> None:
    """A patch of artefact that is too small for its commonest kind becomes what surrounds it."""
    is_artefact = codes > TISSUE
    count, labels, statistics, _ = cv2.connectedComponentsWithStats(is_artefact.view(np.uint8))
    tally = np.bincount(labels[is_artefact] * (FILL + 1) + codes[is_artefact], minlength=count * (FILL + 1))
    least = np.array([_LEAST_AREAS.get(code, 0) for code in range(FILL + 1)]) * scale
    is_scrap = statistics[:, cv2.CC_STAT_AREA] < least[tally.reshape(count, -1).argmax(axis=1)]
    beside_tissue = np.zeros(count, np.uint8)
    beside_tissue[labels[is_artefact & (cv2.dilate((codes == TISSUE).view(np.uint8), disc(1)) > 0)]] = TISSUE
    scraps = is_artefact & is_scrap[labels]
    codes[scraps] = beside_tissue[labels[scraps]]


def _add_pigment(codes: np.ndarray, specks: np.ndarray, grow: bool) -> None:
    if len(specks):
        marked = np.zeros(codes.shape, np.uint8)
        marked[tuple(specks.T)] = 1
        is_speck = ((cv2.dilate(marked, disc(1)) if grow else marked) > 0) & (codes == TISSUE)
        beside = cv2.dilate(codes, disc(3))[is_speck]  # the black rim of an artefact belongs to it
        codes[is_speck] = np.where(beside > TISSUE, beside, PIGMENT)
