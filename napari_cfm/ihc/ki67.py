"""The Ki67 index: the share of nuclei that DAB stains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.regions import points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.stain import stained_pixels
from napari_cfm.ihc.stained_nuclei import WORKING_RADIUS_PX, NuclearLook, find_nuclei, typical_radius_px
from napari_cfm.ihc.stains import DAB_THRESHOLD, Stains, require_bright_field, stains_of, tissue_patches
from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.slides.slide import Slide
from napari_cfm.slides.tissue import covering, tissue_blocks

COLOURS = {"positive": (255, 0, 200), "negative": (0, 190, 255), "not cancer": (90, 90, 90)}
H_AND_E_WARNING = "This image looks like H&E, on which a Ki67 index means nothing."
_RADII_UM = (2.2, 6.5)
_RADII_PX = (3.0, 30.0)  # where the pixel size is unknown: 10x to 100x
_COARSEST_MPP = 1.5
_SMALL_PX = 9.0
_BLOCK_PX = 1024
_FEW_NUCLEI = 500  # the least that the International Ki67 Working Group asks for


@dataclass(frozen=True, eq=False)
class Ki67Result:
    """Every nucleus found. `dataclasses.replace` tries another `threshold` without counting again."""

    positions: np.ndarray
    """(n, 2) rows and columns in the full-size image."""
    dab: np.ndarray
    """Each nucleus' optical density of DAB."""
    threshold: float
    diameter_px: float
    stains: Stains
    region: Sequence[np.ndarray] = ()
    is_cancer: np.ndarray | None = None
    """With a cancer model, which nuclei count."""
    looks_like_he: bool = False

    @property
    def classes(self) -> np.ndarray:
        """ "positive", "negative" or "not cancer" for each nucleus."""
        stained = np.where(self.dab > self.threshold, "positive", "negative")
        return stained if self.is_cancer is None else np.where(self.is_cancer, stained, "not cancer")

    @property
    def positive(self) -> int:
        return int(np.sum(self.classes == "positive"))

    @property
    def negative(self) -> int:
        return int(np.sum(self.classes == "negative"))

    @property
    def index(self) -> float:
        """From 0 to 1; NaN if nothing was counted."""
        return self.positive / total if (total := self.positive + self.negative) else float("nan")

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval. It covers the luck of sampling, not errors of staining or detection."""
        from scipy.stats import binomtest

        if not (total := self.positive + self.negative):
            return 0.0, 1.0
        low, high = binomtest(self.positive, total).proportion_ci(method="wilson")
        return float(low), float(high)

    @property
    def sentence(self) -> str:
        total, kind = self.positive + self.negative, "nuclei" if self.is_cancer is None else "cancer nuclei"
        if not total:
            return f"No {kind} were found, so there is no Ki67 index."
        low, high = self.interval
        return (
            (f"{H_AND_E_WARNING} " if self.looks_like_he else "")
            + f"Ki67 index {self.index:.1%}: {self.positive:,} of {total:,} {kind} are positive "
            f"(95% interval {low:.1%} to {high:.1%})."
            + (f" Count at least {_FEW_NUCLEI} for a reliable index." if total < _FEW_NUCLEI else "")
            + (
                " These spots are small for nuclei: is it scanned at 10x or more?"
                if self.diameter_px < _SMALL_PX
                else ""
            )
        )

    def as_dict(self) -> dict[str, Any]:
        fields = ("positive", "negative", "index", "interval", "threshold", "diameter_px")
        return {field: getattr(self, field) for field in fields} | {"cancer_only": self.is_cancer is not None}


def count_ki67(
    slide: Slide,
    *,
    threshold: float = DAB_THRESHOLD,
    stains: Stains | None = None,
    cancer_model: Any = None,
    region: Sequence[np.ndarray] = (),
    diameter_px: float | None = None,
    progress: Progress = silent,
) -> Ki67Result:
    """Count the nuclei of an H-DAB image, or those in `region`: (k, 2) polygons of (row, column).

    A nucleus is positive where its DAB's optical density is above `threshold`. The stains and the nuclei's
    usual diameter are estimated unless given. With an H-DAB `cancer_model`, only cancer cells count.
    """
    _check(slide, threshold, diameter_px, cancer_model)
    stains = stains or stains_of(slide, progress=portion(progress, 0, 0.05))
    patches = tissue_patches(slide, count=9)
    look = NuclearLook.of(patches, stains)
    bounds = (max(_RADII_UM[0] / slide.mpp, 2), _RADII_UM[1] / slide.mpp) if slide.mpp else _RADII_PX
    radius_px = diameter_px / 2 if diameter_px else typical_radius_px(patches, look, bounds)
    counted = 1.0 if cancer_model is None else 0.3
    positions, dab = _find_all(slide, look, radius_px, region, portion(progress, 0.05, counted))
    result = Ki67Result(
        positions, dab, threshold, 2 * radius_px, stains, region, looks_like_he=_is_pink(patches)
    )
    if cancer_model is None:
        return result
    evidence = _cancer_evidence(slide, cancer_model, result, region, portion(progress, counted, 1))
    return replace(result, is_cancer=evidence > 0)


def check_cancer_model(model: Any, name: str = "This model") -> None:
    if "cancer" not in model.card.targets:
        raise CfmError(f"{name} does not find cancer. Choose one that was trained on marked cancer cells.")
    if model.card.modality != "hdab":
        raise CfmError(
            f"{name} was trained on {MODALITY_NAMES[model.card.modality]}, but Ki67 needs one for H-DAB. "
            "Open an IHC image with the stain H-DAB, mark cells on it, and train."
        )


def _check(slide: Slide, threshold: float, diameter_px: float | None, model: Any) -> None:
    require_bright_field(slide)
    if not 0 < threshold < 3:
        raise CfmError(f"{threshold:g} is no threshold for DAB. Choose an optical density between 0 and 3.")
    if diameter_px is not None and not 4 <= diameter_px <= 400:
        raise CfmError(f"Nuclei of {diameter_px:g} px cannot be counted. Give a diameter from 4 to 400 px.")
    if slide.mpp and slide.mpp > _COARSEST_MPP:
        raise CfmError(
            f"{slide.name}: at {slide.mpp:.3g} µm per pixel single nuclei cannot be counted. "
            "Use a scan at 10x or more, or correct the pixel size."
        )
    if model is not None:
        check_cancer_model(model)


def _is_pink(patches: list[np.ndarray]) -> bool:
    """Eosin absorbs green far more than red or blue; neither haematoxylin nor DAB does."""
    red, green, blue = stained_pixels(patches, is_fluorescence=False)[1].T
    return bool((green > 1.2 * np.maximum(red, blue)).sum() > 0.3 * len(green))


def _find_all(
    slide: Slide, look: NuclearLook, radius_px: float, region: Sequence[np.ndarray], progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    downsample = max(radius_px / WORKING_RADIUS_PX, 1.0)
    blocks = tissue_blocks(slide, downsample, _BLOCK_PX)
    if len(region):
        corners = np.concatenate(region)
        box = covering(Window(*corners.min(axis=0), *(corners.max(axis=0) + 1)), 1 / downsample)
        blocks = [part for block in blocks if not (part := block.overlap(box)).is_empty]
        if not blocks:
            raise CfmError(f"{slide.name}: the region holds none of its tissue. Draw it on the tissue.")

    def find(block: Window) -> np.ndarray:
        wider = block.grown(round(10 * WORKING_RADIUS_PX))
        image = Window(*np.subtract(Window.whole(slide.shape_at(downsample)), wider[:2] * 2))
        nuclei = find_nuclei(slide.read(wider, downsample), look, radius_px / downsample, image)
        centres, dab = nuclei[:, :2] + wider[:2], nuclei[:, 2]
        is_ours = ((centres + 0.5 >= block[:2]) & (centres + 0.5 < block[2:])).all(axis=1)
        positions = np.minimum((centres + 0.5) * downsample - 0.5, np.subtract(slide.shape, 1))
        return np.column_stack([positions, dab])[is_ours]

    parts = [np.zeros((0, 3))]
    for done, nuclei in enumerate(parallel_map(find, blocks), 1):
        progress(done / len(blocks), "Counting nuclei")
        parts.append(nuclei)
    found = np.concatenate(parts)
    if len(region):
        found = found[points_inside(region, found[:, :2])]
    return found[:, :2], found[:, 2]


def _cancer_evidence(
    slide: Slide, model: Any, found: Ki67Result, region: Sequence[np.ndarray], progress: Progress
) -> np.ndarray:
    """The cancer heatmap's mean over each nucleus."""
    from napari_cfm.heatmaps.compute import compute_heatmaps

    stained = slide.with_options(modality="hdab")
    heatmap = compute_heatmaps(model, stained, targets=["cancer"], regions=region, progress=progress)[
        "cancer"
    ]
    downsample = max(found.diameter_px / 2, 1.0)
    cells = ((found.positions + 0.5) // downsample).astype(int)
    evidence = np.zeros(len(cells))
    for block in Window.whole(heatmap.shape_at(downsample)).blocks(_BLOCK_PX // 4):
        inside = ((cells >= block[:2]) & (cells < block[2:])).all(axis=1)
        if inside.any():
            evidence[inside] = heatmap.read(block, downsample)[tuple((cells[inside] - block[:2]).T)]
    return evidence


def write_nuclei(path: Path, result: Ki67Result) -> None:
    """Every nucleus with its class and DAB, in a format for cells chosen by the name's ending."""
    from napari_cfm.annotations.exchange import write_annotations

    colours = {name: "#{:02x}{:02x}{:02x}".format(*colour) for name, colour in COLOURS.items()}
    cells = Cells(result.positions.round(1), result.classes)
    write_annotations(path, cells, colours=colours, details={"dab": result.dab.round(3).tolist()})
