"""Olympus VSI, through the optional library slideio."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import slideio

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.pixel_size import in_microns
from napari_cfm.slides.source import RGB, UNTRIED, Layout, Source, channel_names, choose_scene, working_dtype
from napari_cfm.slides.unreadable import vsi_folder


class SlideioSource(Source):
    def __init__(self, name: str, slide: Any, options: SlideOptions) -> None:
        scenes = [slide.get_scene(index) for index in range(slide.num_scenes)]
        chosen = choose_scene(name, options, [each.size[0] * each.size[1] for each in scenes])
        self._slide, self._scene, self._lock = slide, (scene := scenes[chosen]), threading.Lock()
        sizes = [scene.get_zoom_level_info(index).size for index in range(scene.num_zoom_levels)]
        dtype, count = np.dtype(scene.get_channel_data_type(0)), scene.num_channels
        names = [scene.get_channel_name(index) for index in range(count)]
        is_rgb = count == 3 and dtype == np.uint8 and len(set(filter(None, names))) < 3
        across, down = (in_microns(each * 1e6, "µm") for each in scene.resolution)
        layout = Layout(
            format="Olympus VSI",
            level_shapes=[(each.height, each.width) for each in sizes],
            dtype=working_dtype(dtype),
            channels=RGB if is_rgb else channel_names(names, count),
            is_rgb=is_rgb,
            mpp_yx=(down, across),
            scenes=tuple(each.name for each in scenes),
            scene=chosen,
            time_count=scene.num_t_frames,
            plane_count=scene.num_z_slices,
            notes=[UNTRIED],
        )
        super().__init__(name, layout, options)

    def read_plane(self, level: int, plane: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        time = self.options.time
        with self._lock:
            pixels = self._scene.read_block_from_level(
                level,
                (window.left, window.top, *window.shape[::-1]),
                channel_indices=list(channels),
                slices=(plane, plane + 1),
                frames=(time, time + 1),
            )
        return pixels.reshape(*window.shape, len(channels))


def open_source(path: Path, options: SlideOptions) -> Source:
    if not (folder := vsi_folder(path)).is_dir():
        raise CfmError(f"{path.name}: its folder {folder.name!r} is missing. Keep the two side by side.")
    return SlideioSource(path.name, slideio.open_slide(str(path), "VSI"), options)
