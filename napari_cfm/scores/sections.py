"""Scores of an IHC section, carried on to the H&E that it is aligned to."""

from dataclasses import replace

import numpy as np

from napari_cfm.alignment.alignment import Alignment
from napari_cfm.annotations.outlines import DIRECTIONS, RAYS
from napari_cfm.base.errors import CfmError
from napari_cfm.scores.measuring import MeasuredIhc
from napari_cfm.slides.slide import Slide


def require_aligned(alignment: Alignment, section: Slide) -> None:
    if alignment.failed:
        raise CfmError(
            f"{section.name}: is not aligned. Align it with landmark pairs, or open and score it by itself."
        )


def carried(measured: MeasuredIhc, alignment: Alignment, fixed: Slide, section: Slide) -> MeasuredIhc:
    """With the nuclei in the fixed image's pixels. Those beyond it, or on a piece that is not aligned, go."""
    transform, nuclei = alignment.transform, measured.staining.nuclei
    down, across = (DIRECTIONS @ transform.affine[:, :2].T).T
    turned = np.rint(np.arctan2(down, across) * RAYS / 2 / np.pi).astype(int) % RAYS
    moved = replace(
        nuclei,
        positions=transform.to_fixed(nuclei.positions),
        ray_steps=nuclei.ray_steps[:, turned],
        downsample=nuclei.downsample / transform.scale,
        mpp=fixed.mpp or (nuclei.mpp and nuclei.mpp * transform.scale),
    )
    kept = moved.cells.inside(fixed.shape) & alignment.holds_at(nuclei.positions)
    notes = measured.notes
    if not kept.all():
        notes += (f"Cells of {section.name} that do not lie on this image are left out: {(~kept).sum():,}.",)
    is_cancer = None if measured.is_cancer is None else measured.is_cancer[kept]
    return MeasuredIhc(replace(measured.staining, nuclei=moved)[kept], is_cancer, measured.counted_by, notes)
