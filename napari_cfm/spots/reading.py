"""Any file of spots, placed on its image."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.formats import h5ad, hdf5, visium
from napari_cfm.spots.formats.tables import read_spot_tables
from napari_cfm.spots.spots import Spots
from napari_cfm.tissue.finding import require_tissue
from napari_cfm.tissue.kinds import FILL, GLASS

FEWEST_SPOTS = 20
_ON_TISSUE = 0.6  # the share of spots that must be
_CLEARLY_BETTER = 0.15
_NOTABLY_OFF, _FAR_OFF = 1.15, 1.5  # factors between the pixel size and the one that the spots suggest


def read_spots(
    path: Path | str,
    slide: Slide,
    counts: Path | str | None = None,
    progress: Progress = silent,
    *,
    section: str = "",
) -> Spots:
    """Those on usable tissue. Raises, naming the likely cause, if they do not fit the image.

    `section` names this image's, if the file holds the spots of several.
    """
    path, counts = Path(path), Path(counts) if counts else None
    progress(0.0, f"Reading {path.name}")
    try:
        if (folder := visium.visium_folder(path)) is not None:
            spots = visium.read_visium(folder, path, counts, slide.shape)
        elif path.is_dir():
            raise CfmError(f"{path}: is not Space Ranger's output, which has spatial/tissue_positions.csv.")
        elif hdf5.is_hdf5(path):
            spots = h5ad.read_h5ad(path, slide.shape, section)
        else:
            spots = read_spot_tables(path, counts, slide.mpp, section)
    except (
        OSError,
        KeyError,
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        struct.error,
    ) as error:
        raise CfmError(
            f"{path}: it is damaged, or is not a known layout of spots. Export it again."
        ) from error
    notes = tuple(note.replace(str(path), path.name) for note in spots.notes)  # they end up in reports
    return placed(replace(spots, notes=notes), slide, progress)


def placed(spots: Spots, slide: Slide, progress: Progress = silent) -> Spots:
    if len(spots) < FEWEST_SPOTS or not np.isfinite(spots.positions).all() or not spots.pitch_px > 0:
        raise CfmError(
            f"{spots.source}: it needs {FEWEST_SPOTS} or more spots, each with a position of its own."
        )
    tissue = require_tissue(slide, progress)
    is_section = (tissue.codes != GLASS) & (tissue.codes != FILL)

    def on(mask: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return tissue.at(mask, positions) & ((positions >= -0.5) & (positions < slide.shape)).all(axis=1)

    share, swapped = (on(is_section, each).mean() for each in (spots.positions, spots.positions[:, ::-1]))
    if swapped > max(share + _CLEARLY_BETTER, _ON_TISSUE):
        raise CfmError(
            f"{spots.source}: x and y look swapped: "
            f"{share:.0%} of the spots lie on the tissue of {slide.name}, "
            f"and {swapped:.0%} would the other way round. Exchange them."
        )
    if share < _ON_TISSUE:
        factors = np.geomspace(1 / 32, 32, 241)
        shares = np.array([on(is_section, spots.positions * factor).mean() for factor in factors])
        best = factors[np.flatnonzero(shares >= shares.max() - 0.03)[-1]]
        cause = (
            f"The scale looks wrong: they would fit at about {best:.2g} times their coordinates. "
            "Open the image at the size that they were measured on."
            if shares.max() > 0.85
            else "Check that they belong to this image, and are in its pixels."
        )
        raise CfmError(
            f"{spots.source}: the spots miss the tissue of {slide.name} ({share:.0%} lie on it). {cause}"
        )
    notes = spots.notes + _doubts_about_size(spots, slide, _spans(spots, is_section, tissue.downsample))
    is_kept = on(tissue.analysed, spots.positions) & ((spots.totals > 0) | (not spots.are_counts))
    if is_kept.sum() < FEWEST_SPOTS:
        raise CfmError(
            f"{spots.source}: fewer than {FEWEST_SPOTS} spots lie on usable tissue. {tissue.sentence}"
        )
    if lost := int((~is_kept).sum()):
        notes += (f"{spots.source}: spots that are empty or not on usable tissue are left out ({lost:,}).",)
    return replace(spots[is_kept], stated_diameter_px=spots.diameter_px, notes=notes)


def _spans(spots: Spots, is_section: np.ndarray, downsample: float) -> bool:
    """Whether the spots reach across the tissue, as they would not at too small a scale."""
    low, high = np.quantile(np.argwhere(is_section), [0.02, 0.98], axis=0) * downsample
    return bool((np.ptp(spots.positions, axis=0) > 0.7 * (high - low)).all())


def _spacing_px(spots: Spots) -> float:
    """Printed spots stray a little, so the nearest neighbour alone is too near."""
    return float(np.median(KDTree(spots.positions).query(spots.positions, [2, 3, 4, 5])[0]))


def _doubts_about_size(spots: Spots, slide: Slide, spans_tissue: bool) -> tuple[str, ...]:
    """Other kinds of spot are saved in these layouts too, so a stated pixel size is believed if they fit."""
    doubts: tuple[str, ...] = ()
    if spots.pitch_um:
        used, suggested = slide.mpp or ASSUMED_MPP, spots.pitch_um / _spacing_px(spots)
        factor = max(used / suggested, suggested / used)
        if factor > (_NOTABLY_OFF if slide.mpp else _FAR_OFF):
            doubts = (
                f"{spots.source}: the scale looks wrong: on {slide.name} the spots would be "
                f"{spots.pitch_um * used / suggested:.0f} µm apart, not {spots.pitch_um:g}. "
                f"{'Check' if slide.mpp else 'Give'} the pixel size (they suggest {suggested:.2g} µm), "
                "and check that they were measured on this image.",
            )
            if factor > _FAR_OFF and not (slide.mpp and spans_tissue):
                raise CfmError(doubts[0])
        elif slide.mpp is None:
            doubts = (f"{slide.name}: its pixel size is unknown. The spots suggest {suggested:.2g} µm.",)
    if not 4 <= spots.diameter_px * (slide.mpp or ASSUMED_MPP) <= 1000:
        raise CfmError(
            f"{spots.source}: the scale looks wrong: the spots are {spots.pitch_px:.3g} px apart. "
            f"Give their positions in the pixels of {slide.name}."
        )
    return doubts
