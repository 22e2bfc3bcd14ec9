"""See-through `Rendering`s: outlines of nuclei, areas, densities, and what was not analysed."""

from collections.abc import Callable, Mapping, Sequence

import cv2
import numpy as np

from napari_cfm.annotations.nuclei import HIDDEN, Nuclei
from napari_cfm.base.geometry import Window, covering
from napari_cfm.heatmaps.colours import Colour
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.tissue.kinds import FILL, KINDS, LEFT_OUT, TISSUE
from napari_cfm.tissue.map import TissueMap

NOT_ANALYSED = "not analysed"
_GREY = (70, 70, 70)
_DOTS_FROM, _NOTHING_FROM = 1.9, 8.5  # analysis pixels in a drawn pixel
_HATCH_PX = 12
_BLOCK_REACH_PX = 1300


def rgb(colour: str) -> Colour:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue


def outline_rendering(
    title: str,
    nuclei: Nuclei,
    shape: tuple[int, int],
    colours: Mapping[str, str],
    labels_of: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Rendering:
    """Only the nuclei in a window are touched. From afar they are dots, and from further still not drawn.

    `labels_of` gives places in `colours` for ascending indices of nuclei; by default their own labels.
    """
    palette = np.array([(*rgb(each), 255) for each in colours.values()], np.uint8).reshape(-1, 4)

    def draw(window: Window, downsample: float) -> np.ndarray:
        pixels, reduction = np.zeros((*window.shape, 4), np.uint8), downsample / nuclei.downsample
        if reduction > _NOTHING_FROM:
            return pixels
        rows = nuclei.near(covering(window, downsample))
        labels = nuclei.labels[rows] if labels_of is None else labels_of(rows)
        rows, labels = rows[labels != HIDDEN], labels[labels != HIDDEN]
        if reduction > _DOTS_FROM:
            places = ((nuclei.positions[rows] + 0.5) // downsample).astype(int) - window[:2]
            is_inside = ((places >= 0) & (places < window.shape)).all(axis=1)
            pixels[tuple(places[is_inside].T)] = palette[labels[is_inside]]
            return _grown(pixels, 3 if reduction < 4.5 else 2)
        corners = ((nuclei[rows].outlines + 0.5) / downsample - 0.5 - window[:2])[..., ::-1]
        corners = np.ascontiguousarray(np.rint(16 * corners), np.int32)
        width = 1 if reduction > 0.6 else 2
        if reduction < 0.6:  # a dark edge sets them off from any heatmap
            cv2.polylines(pixels, list(corners), True, (0, 0, 0, 130), width + 2, cv2.LINE_8, 4)
        for label in np.unique(labels):
            cv2.polylines(
                pixels, list(corners[labels == label]), True, palette[label].tolist(), width, cv2.LINE_8, 4
            )
        return pixels

    return Rendering(title, shape, draw, {name: rgb(colour) for name, colour in colours.items()})


def blocks_rendering(
    title: str, blocks: Sequence[Nuclei], shape: tuple[int, int], colours: Mapping[str, str]
) -> Rendering:
    """The same for nuclei that are not yet joined. No block may be empty."""
    centres = np.array([each.positions[0] for each in blocks])

    def draw(window: Window, downsample: float) -> np.ndarray:
        near = covering(window, downsample).grown(round(_BLOCK_REACH_PX * blocks[0].downsample))
        rows = np.flatnonzero(((centres >= near[:2]) & (centres < near[2:])).all(axis=1))
        rows = rows[: 0 if downsample / blocks[0].downsample > _NOTHING_FROM else None]
        nuclei = blocks[0][:0].joined([blocks[at] for at in rows.tolist()])
        return outline_rendering(title, nuclei, shape, colours).draw(window, downsample)

    return Rendering(title, shape, draw, {name: rgb(colour) for name, colour in colours.items()})


def tissue_rendering(tissue: TissueMap, tints_usable: bool, heatmap: Heatmap | None = None) -> Rendering:
    """What is left out is hatched in its kind's colour, and the tissue that `heatmap`
    does not cover in grey.
    """
    on_line, between = np.zeros((2, FILL + 2, 4), np.uint8)
    for code, kind in LEFT_OUT.items():
        on_line[code], between[code] = (*rgb(kind.colour), 230), (*rgb(kind.colour), 50)
    on_line[TISSUE] = between[TISSUE] = (*rgb(KINDS[TISSUE].colour), 70 if tints_usable else 0)
    on_line[-1], between[-1] = (*_GREY, 170), (*_GREY, 30)

    def draw(window: Window, downsample: float) -> np.ndarray:
        codes = tissue.read(tissue.codes, window, downsample)
        if heatmap is not None:
            is_blank = _grown((heatmap.read(window, downsample) != 0).view(np.uint8), 5) == 0
            codes = np.where(is_blank & (codes == TISSUE), FILL + 1, codes)
        diagonal = np.arange(window.top, window.bottom)[:, None] + np.arange(window.left, window.right)
        return np.where((diagonal % _HATCH_PX < 3)[..., None], on_line[codes], between[codes])

    shown = [code for code in KINDS if tissue.areas_px[code] and (tints_usable or code != TISSUE)]
    legend = {
        KINDS[code].name + ("" if code == TISSUE else ", left out"): rgb(KINDS[code].colour) for code in shown
    }
    return Rendering(
        "tissue map", tissue.image_shape, draw, legend | ({NOT_ANALYSED: _GREY} if heatmap else {})
    )


def mask_rendering(
    title: str, masks: Sequence[tuple[str, str, np.ndarray]], mask_downsample: float, shape: tuple[int, int]
) -> Rendering:
    """For each (name, colour, mask), a tint with a line around it."""

    def draw(window: Window, downsample: float) -> np.ndarray:
        pixels, grown = np.zeros((*window.shape, 4), np.uint8), window.grown(2)
        for _, colour, mask in masks:
            inside = _sampled(mask, mask_downsample, grown, downsample)
            rim = inside & (_grown((~inside).view(np.uint8), 5) > 0)
            pixels[inside[2:-2, 2:-2] & (pixels[..., 3] < 255)] = (*rgb(colour), 45)
            pixels[rim[2:-2, 2:-2]] = (*rgb(colour), 255)
        return pixels

    return Rendering(title, shape, draw, {name: rgb(colour) for name, colour, _ in masks})


def kinds_rendering(
    title: str,
    codes: np.ndarray,
    kinds: Mapping[int, tuple[str, str]],
    map_downsample: float,
    shape: tuple[int, int],
) -> Rendering:
    """A tint for each code that `kinds` gives a name and a colour."""
    palette = np.zeros((256, 4), np.uint8)
    for code, (_, colour) in kinds.items():
        palette[code] = (*rgb(colour), 140)

    def draw(window: Window, downsample: float) -> np.ndarray:
        return palette[_sampled(codes, map_downsample, window, downsample)]

    return Rendering(title, shape, draw, {name: rgb(colour) for name, colour in kinds.values()})


def _sampled(values: np.ndarray, own_downsample: float, window: Window, downsample: float) -> np.ndarray:
    rows, columns = (
        ((np.arange(start, stop) + 0.5) * downsample / own_downsample).astype(int)
        for start, stop in zip(window[:2], window[2:], strict=True)
    )
    return values.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def density_rendering(per_mm2: np.ndarray, map_downsample: float, shape: tuple[int, int]) -> Rendering:
    """The denser, the more it covers; the legend gives the highest density."""
    highest, colour = max(float(per_mm2.max()), 1.0), (255, 0, 200)
    shares = Heatmap("density", per_mm2 / np.float32(highest), map_downsample, image_shape=shape)

    def draw(window: Window, downsample: float) -> np.ndarray:
        pixels = np.full((*window.shape, 4), (*colour, 0), np.uint8)
        pixels[..., 3] = 170 * shares.read(window, downsample).clip(0, 1)
        return pixels

    return Rendering("density", shape, draw, {f"up to {highest:,.0f} positive cells per mm²": colour})


def _grown(pixels: np.ndarray, side: int) -> np.ndarray:
    return cv2.dilate(pixels, np.ones((side, side), np.uint8))
