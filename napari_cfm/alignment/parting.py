"""Parting a section into the pieces that may have moved by themselves."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from napari_cfm.alignment.structure import PALEST_TISSUE, Density, depths_in
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.geometry import Window
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import FILL, TISSUE
from napari_cfm.tissue.map import TissueMap, disc, nearest_number

_LEAST_SHARE, _LEAST_SIDE_PX = 0.04, 100  # of the largest piece; smaller ones go with their neighbours
_MOST_PIECES = 120
_LARGEST_SIDE_PX, _GRID_SIDE_PX = 160, 1500  # of the largest piece and of all, on the grid that is parted
_COVERED, _STRAY, _NEARLY_ALL = 0.5, 0.12, 0.9  # shares of the tissue under blocks that confirm a fit
_NECK, _WAIST = 0.45, 0.85  # of the thickness of the thinner side
_HOLE_SHARE = 0.03  # of the largest piece; a larger hole may be the glass between pieces that touch
_LEAST_LOBE = 0.15  # of the largest that it hangs together with
_LEAST_STAINED = 0.7  # of a patch; a paler one, such as fat, is parted by the map alone
_DEPTHS = 20


class Piece:
    """A piece of tissue, with the glass that is nearest to it.

    Attributes:
        owners: on the tissue map's grid, the number of the nearest piece.
        width: that of a square with its area.
        points: (n, 2) positions spread over its tissue.
    """

    def __init__(self, slide: Slide, owners: np.ndarray, number: int) -> None:
        self._slide, self.owners, self.number, tissue = slide, owners, number, tissue_of(slide)
        places = np.argwhere(tissue.usable & (owners == number))
        self.area_px = len(places) * tissue.downsample**2
        self.width = float(np.sqrt(self.area_px))
        chosen = np.random.default_rng(0).choice(len(places), min(len(places), 2000), replace=False)
        self.points = (places[chosen] + 0.5) * tissue.downsample - 0.5

    @cached_property
    def density(self) -> Density:
        return Density(self._slide, self.owners == self.number)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """(n,) bool: which lie in its territory."""
        is_inside = ((positions >= -0.5) & (positions < self._slide.shape)).all(axis=1)
        return is_inside & (tissue_of(self._slide).at(self.owners, positions) == self.number)

    def distances(self, positions: np.ndarray) -> np.ndarray:
        """(n,): how far each lies from its tissue, as a share of its width."""
        return self._tree.query(positions)[0] / self.width


class Confirmed(NamedTuple):
    """The blocks of a section that confirm a transform."""

    centres: np.ndarray
    areas_px: np.ndarray

    def covers(self, pieces: list[Piece]) -> bool:
        own = [self.areas_px[piece.holds(self.centres)] for piece in pieces]
        return all(
            len(areas) >= 4 and areas.sum() >= _COVERED * piece.area_px
            for areas, piece in zip(own, pieces, strict=True)
        )


def pieces_of(slide: Slide, whole: Density, confirmed: Confirmed, at_necks: bool) -> list[Piece]:
    """Those that are large enough to judge. With `at_necks`, those that touch or hang together are parted."""
    tissue = tissue_of(slide)
    largest = np.bincount(tissue.pieces[tissue.usable], minlength=1).max()
    numbers = _parted_at_necks(tissue, whole, confirmed, largest) if at_necks and largest else tissue.pieces
    sizes = np.bincount(numbers[tissue.usable], minlength=2)
    least = max(_LEAST_SHARE * sizes.max(), (_LEAST_SIDE_PX / tissue.downsample) ** 2)
    kept = [int(each) for each in np.argsort(-sizes)[:_MOST_PIECES] if sizes[each] >= least]
    if len(kept) < 2:
        return [Piece(slide, np.broadcast_to(np.uint16(1), tissue.codes.shape), 1)]
    owners = nearest_number(np.where(tissue.usable & np.isin(numbers, kept), numbers, 0))
    return [Piece(slide, owners, number) for number in kept]


def _parted_at_necks(tissue: TissueMap, whole: Density, confirmed: Confirmed, largest_px: int) -> np.ndarray:
    """As `TissueMap.pieces`, but by shape alone, so that the pixel size does not matter."""
    step = max(round(np.sqrt(largest_px) / _LARGEST_SIDE_PX), max(tissue.codes.shape) // _GRID_SIDE_PX, 1)
    codes, hole_px = tissue.codes[::step, ::step], _HOLE_SHARE * largest_px / step**2
    usable = codes == TISSUE
    # A fold or a stroke across a piece does not part it.
    hidden = (
        (cv2.morphologyEx(usable.view(np.uint8), cv2.MORPH_CLOSE, disc(8)) > 0)
        & (codes > TISSUE)
        & (codes != FILL)
    )
    solid = _without_holes(usable | hidden, hole_px)
    # The map closes the narrow gaps between pieces that touch, but the stain shows them.
    density, _ = whole.seen(Transform(np.eye(2, 3)), Window.whole(codes.shape), step * tissue.downsample)
    stained = _without_holes(solid & (density > PALEST_TISSUE) | hidden, hole_px)
    count, patches = cv2.connectedComponents(solid.view(np.uint8))
    is_pale = np.bincount(patches[stained], minlength=count) < _LEAST_STAINED * np.bincount(patches.ravel())
    depths = depths_in(stained | (solid & is_pale[patches]))
    lobes, pixel = _basins(depths, _cores(depths, _NECK), solid), step * tissue.downsample
    blocks = np.zeros(lobes.shape)
    places = ((confirmed.centres + 0.5) / pixel).clip(0, np.subtract(lobes.shape, 1)).astype(int)
    np.add.at(blocks, tuple(places.T), confirmed.areas_px / pixel**2)
    if _STRAY < blocks.sum() / max(solid.sum(), 1) < _NEARLY_ALL:
        lobes = _with_strays_apart(lobes, _basins(depths, _cores(depths, _WAIST), solid), blocks)
    sizes, largest = np.bincount(lobes.ravel()), np.zeros(count, int)
    np.maximum.at(largest, patches[lobes > 0], sizes[lobes[lobes > 0]])
    lobes = _basins(depths, lobes * (sizes[lobes] >= _LEAST_LOBE * largest[patches]), solid)
    if lobes.max() < 2:
        return np.broadcast_to(np.uint16(1), tissue.codes.shape)
    numbers = nearest_number(lobes.astype(np.uint16)).repeat(step, axis=0).repeat(step, axis=1)
    return numbers[: tissue.codes.shape[0], : tissue.codes.shape[1]]


def _with_strays_apart(lobes: np.ndarray, bulges: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Pieces that touch broadly leave only a waist. It parts them if the fit holds on one side alone."""
    shares = (np.bincount(bulges.ravel(), blocks.ravel()) / np.bincount(bulges.ravel()).clip(1))[bulges]
    is_stray = np.isin(lobes, np.unique(lobes[shares >= _COVERED])) & (shares < _STRAY) & (lobes > 0)
    return np.where(is_stray, lobes.max() + cv2.connectedComponents(is_stray.view(np.uint8))[1], lobes)


def _basins(depths: np.ndarray, cores: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Numbered cores, grown until they meet where the tissue is narrowest."""
    if cores.max() < 2:
        return solid.astype(np.int32)
    from skimage.segmentation import watershed  # slow to import

    return watershed(-depths, cores, mask=solid)


def _without_holes(mask: np.ndarray, largest_px: float) -> np.ndarray:
    _, holes = cv2.connectedComponents(np.pad(~mask, 1, constant_values=True).view(np.uint8), connectivity=4)
    is_filled = np.bincount(holes.ravel()) < largest_px
    is_filled[holes[0, 0]] = False
    return mask | is_filled[holes[1:-1, 1:-1]]


def _cores(depths: np.ndarray, neck: float) -> np.ndarray:
    """The numbered middles of the parts that only a neck joins to a thicker one."""
    cores, deepest = np.zeros(depths.shape, np.int32), max(float(depths.max()), 1.0)
    for depth in np.geomspace(deepest, deepest / 10, _DEPTHS)[1:]:
        count, labels = cv2.connectedComponents((depths > neck * depth).view(np.uint8))
        is_new = np.bincount(labels[depths > depth], minlength=count) > 0
        is_new[labels[cores > 0]] = False
        if is_new.any():
            np.copyto(
                cores, (cores.max() + np.cumsum(is_new))[labels], where=is_new[labels] & (depths > depth)
            )
    return cores
