"""Philips iSyntax, through the optional library pyisyntax."""

import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from isyntax import ISyntax

from napari_cfm.base.geometry import Window
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.pixel_size import in_microns
from napari_cfm.slides.source import RGB, UNTRIED, Layout, Source, check_choice


class PhilipsSource(Source):
    def __init__(self, path: Path, options: SlideOptions) -> None:
        check_choice(path.name, "scene", options.scene or 0, 1)
        self._slide, self._lock = (slide := ISyntax.open(path)), threading.Lock()
        layout = Layout(
            format="Philips iSyntax",
            level_shapes=[size[::-1] for size in slide.level_dimensions],
            level_downsamples=[(float(each), float(each)) for each in slide.level_downsamples],
            dtype=np.dtype(np.uint8),
            channels=RGB,
            is_rgb=True,
            has_alpha=True,
            mpp_yx=(in_microns(slide.mpp_y, "µm"), in_microns(slide.mpp_x, "µm")),
            notes=[UNTRIED],
        )
        super().__init__(path.name, layout, options)

    def read_plane(self, level: int, plane: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        with self._lock:
            pixels = self._slide.read_region(window.left, window.top, *window.shape[::-1], level)
        return pixels[..., list(channels)]


def open_source(path: Path, options: SlideOptions) -> Source:
    return PhilipsSource(path, options)
