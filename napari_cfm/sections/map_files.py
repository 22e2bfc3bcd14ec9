"""Any file that can be one side of a Quadrat test."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_cfm.annotations.classes import standard_class
from napari_cfm.annotations.exchange import read_cells
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.files import is_heatmap_file, read_heatmap
from napari_cfm.quadrats.maps import SignalMap, array_map, cells_map, grid_map, heatmap_map
from napari_cfm.sections.section import Section
from napari_cfm.slides.open import open_slide, open_source
from napari_cfm.slides.slide import Slide

CELL_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".geojson", ".json", ".xml", ".gz", ".zip")


def holds_cells(path: Path) -> bool:
    return path.suffix.lower() in CELL_SUFFIXES


def read_map(path: Path) -> SignalMap:
    """A heatmap, a NumPy array or a grey image as it is; of a colour image, its DAB."""
    name = f"map {path.name}"
    if path.suffix.lower() == ".npy":
        return array_map(_numpy_array(path), name)
    source = open_source(path)
    if len(source.layout.channels) == 1:
        values = heatmap_map(read_heatmap(path))
        return values if is_heatmap_file(path) else replace(values, name=name)
    if not source.layout.is_rgb:
        raise CfmError(
            f"{path.name}: has {len(source.layout.channels)} channels. Save the one to test by itself."
        )
    slide = open_slide(path, modality="hdab")
    if not np.ptp(slide.thumbnail(512)[0], axis=2).any():  # a grey map that was saved as RGB

        def read(window: Window) -> np.ndarray:
            return source.read(0, window, [0])[..., 0]

        return grid_map(name, read, slide.shape, slide.shape, mpp=slide.mpp)
    return replace(Section.alone(open_slide(path)).dab_map(f"DAB of {path.name}"), mpp=slide.mpp)


def _numpy_array(path: Path) -> np.ndarray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise CfmError(f"{path.name}: is not a plain NumPy array. Save the map again.") from error
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise CfmError(f"{path.name}: does not hold real numbers. Save the map again.")
    return values


def read_cells_map(path: Path, wanted: str | None, shape: tuple[int, int], slide: Slide | None) -> SignalMap:
    """The cells of one class, or all of them."""
    cells = read_cells(path, slide)
    if wanted is None:
        return cells_map(cells.positions, f"cells of {path.name}", shape)
    classes = {standard_class(name).casefold(): name for name in cells.counts()}
    if (name := classes.get(standard_class(wanted).casefold())) is None:
        raise CfmError(f"{path.name}: has no class {wanted!r}. Choose from: {', '.join(classes.values())}.")
    return cells_map(cells.of(name), f"marked {name} cells", shape)
