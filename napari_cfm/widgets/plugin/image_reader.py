"""napari's reader of images, slides and our heatmaps: for File > Open and for drag and drop."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    from napari_cfm.slides.folders import is_image

    paths = [path] if isinstance(path, str | Path) else path
    return read if paths and all(is_image(Path(each)) for each in paths) else None


def read(path: str | list[str]) -> list[LayerData]:
    paths = [path] if isinstance(path, str | Path) else path
    return [layer for each in paths for layer in _read_one(Path(each))]


def _read_one(path: Path) -> list[LayerData]:
    from napari_cfm.heatmaps.files import is_heatmap_file, read_heatmap
    from napari_cfm.slides.open import open_slide
    from napari_cfm.widgets.controllers import heatmap_layers, image_layers

    if is_heatmap_file(path):
        heatmap = read_heatmap(path)
        data, look = heatmap_layers.layer_data(heatmap)
        place = _placement(heatmap.mpp, heatmap.downsample, heatmap.origin)
        return [(data, {**look, **place, "metadata": {heatmap_layers.HEATMAP_KEY: heatmap}}, "image")]
    slide = open_slide(path)
    return [
        (data, {**look, **_placement(slide.mpp), "metadata": {image_layers.SLIDE_KEY: slide}}, "image")
        for data, look in image_layers.layer_data(slide)
    ]


def _placement(mpp: float | None, downsample: float = 1.0, origin: Any = (0, 0)) -> dict[str, Any]:
    size = mpp or 1.0
    return {
        "scale": (size * downsample,) * 2,
        "translate": tuple(size * (edge + (downsample - 1) / 2) for edge in origin),
        "units": ("µm" if mpp else "pixel",) * 2,
    }
