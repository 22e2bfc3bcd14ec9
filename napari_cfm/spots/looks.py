"""What the image shows in each spot: the networks' features, and the baselines that a marker has to beat."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.evidence import heat_by_quarter
from napari_cfm.models.cell.starter import cancer_score
from napari_cfm.models.network.detection import detect, is_in
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import Network
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.spots import PART_OFFSETS, Spots

PART_STEP = np.float32(1 / 16)
"""What one step of the bytes in `SpotLooks.parts` is worth."""
_STEP_PX = 8  # between the points at which the network's features are read


class SpotLooks(NamedTuple):
    """Means over each spot's usable tissue.

    Attributes:
        features: (n, features).
        colours: (n, 3) optical densities.
        densities: (n,) nuclei per pixel.
        cancer: (n,) the starter's cancer heatmap; NaN for a stain that it does not know.
        parts: int8 (n, parts, features) at `PART_OFFSETS`; none unless a stain was measured.
    """

    features: np.ndarray
    colours: np.ndarray
    densities: np.ndarray
    cancer: np.ndarray
    parts: np.ndarray

    def only(self, rows: np.ndarray) -> "SpotLooks":
        return SpotLooks(*(each[rows] for each in self))


def looks_of(
    slide: Slide, spots: Spots, network: Network, progress: Progress = silent
) -> tuple[SpotLooks, np.ndarray]:
    """Also the mean features of the nuclei on them, as a model's `looks` are."""
    passes, width, starter = Passes(slide, network, progress), network.feature_count, _starter(slide, network)
    centres, diameter = passes.from_image(spots.positions), spots.diameter_px / passes.downsample
    tree, radius = KDTree(centres), max(diameter / 2, _STEP_PX)
    places = centres[:, None] + diameter * PART_OFFSETS[: None if spots.is_comparable else 0]
    parts = np.zeros((*places.shape[:2], width), np.int8)

    def owners_of(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owners = tree.query(positions, distance_upper_bound=radius)[1]
        is_own = (owners < len(spots)) & passes.tissue.at(passes.tissue.analysed, passes.to_image(positions))
        return owners[is_own], is_own

    def summed(positions: np.ndarray, values: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, ...]:
        """The spots that hold some of the positions, and their sums."""
        owners, is_own = owners_of(positions)
        rows, owners = np.unique(owners, return_inverse=True)
        members = sparse.csr_array(
            (np.ones(len(owners), np.float32), (owners, np.arange(len(owners)))), (len(rows), len(owners))
        )
        return rows, members @ values(positions[is_own])

    def of_block(block: Window) -> tuple[np.ndarray, ...]:
        found = passes.of(block)
        heat = heat_by_quarter(found, starter)[0] if starter else np.zeros(found.levels[0].shape[:2])

        def described(positions: np.ndarray) -> np.ndarray:
            pixels = found.pixels[*(at := (positions - found.window[:2]).astype(int).T)][:, :3]
            colours = np.pad(np.log10(259 / (pixels + 4.0)), ((0, 0), (0, 3 - pixels.shape[1])))
            others = np.column_stack([colours, heat[*(at // 4)], np.ones(len(positions))])
            return np.hstack([found.features_at(positions), others], dtype=np.float32)

        part = block.overlap(found.window)
        points = np.mgrid[part.top : part.bottom : _STEP_PX, part.left : part.right : _STEP_PX]
        is_here = is_in(places.reshape(-1, 2), part).reshape(places.shape[:2])
        parts[is_here] = np.rint(found.features_at(places[is_here]) / PART_STEP).clip(-127, 127)
        nuclei = detect(found)
        nuclei = nuclei.only(is_in(nuclei.positions, block))
        owners, is_own = owners_of(nuclei.positions)
        rows, sums = summed(points.reshape(2, -1).T.astype(float), described)
        return rows, sums, owners, nuclei.features[is_own].sum(axis=0)

    blocks = [block for block in passes.blocks() if is_in(centres, block.grown(int(radius))).any()]
    sums, counts, look = np.zeros((len(spots), width + 5)), np.zeros(len(spots)), np.zeros(width, np.float32)
    for done, (rows, own_sums, owners, own_look) in enumerate(parallel_map(of_block, blocks), 1):
        sums[rows] += own_sums
        counts += np.bincount(owners, minlength=len(spots))
        look += own_look
        progress(done / len(blocks), f"Describing the spots of {slide.name}")
    sums[:, -1], areas = counts / _STEP_PX**2, np.maximum(sums[:, -1:], 1)
    means = (sums / areas).astype(np.float32)
    cancer = means[:, -2] if starter else np.full(len(spots), np.nan, np.float32)
    looks = SpotLooks(means[:, :width], means[:, width:-2], means[:, -1], cancer, parts)
    return looks, look / np.float32(max(counts.sum(), 1))


def _starter(slide: Slide, network: Network) -> Classifier | None:
    """Of cancer alone, on a network whose first features are the starter's."""
    if (score := cancer_score(slide.stain_family)) is None:
        return None
    lacking = network.feature_count - len(score.weights)
    return replace(score, weights=np.pad(score.weights, ((0, lacking), (0, 0))))
