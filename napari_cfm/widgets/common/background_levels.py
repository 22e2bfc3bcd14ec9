"""A pyramid whose tiles are decoded off the main thread, so that panning never waits for them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.slides.pieces import RecentPieces, assemble
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.session import Session

_TILE_PX = 512
_KEPT_BYTES = 96 * 2**20
_MOST_TILES = 64  # a larger request is no view, but someone who wants the pixels

Tile = tuple[int, int, int]


class BackgroundLevels:
    """A tile that is not there yet is an enlargement of a coarser one. `on_ready` then redraws."""

    def __init__(self, session: Session, levels: Sequence[Any]) -> None:
        self._session, self._sources = session, list(levels)
        self.on_ready: Callable[[], object] = lambda: None
        self._tiles = RecentPieces(_KEPT_BYTES)
        self._wanted: list[Tile] = []
        self._job: Job | None = None
        self._has_failed = False
        self.levels = [
            level
            if isinstance(level, np.ndarray)
            else LazyArray(level.shape, level.dtype, partial(self._read, index))
            for index, level in enumerate(levels)
        ]

    def forget(self) -> None:
        """The sources show something else now."""
        self._tiles = RecentPieces(_KEPT_BYTES)

    def _read(self, index: int, window: Window) -> np.ndarray:
        source = self._sources[index]
        tiles = [(index, part.top // _TILE_PX, part.left // _TILE_PX) for part in window.blocks(_TILE_PX)]
        if threading.current_thread() is not threading.main_thread() or len(tiles) > _MOST_TILES:
            return source[window.slices]
        if missing := [tile for tile in tiles if tile not in self._tiles]:
            self._wanted = missing
            self._start()
        return self._best(index, window)

    def _best(self, index: int, window: Window) -> np.ndarray:
        source = self._sources[index]
        if isinstance(source, np.ndarray):
            return source[window.slices]

        def tile(row: int, column: int) -> np.ndarray:
            at = index, row, column
            pixels = (
                self._decoded(at)
                if at in self._tiles or index + 1 == len(self._sources)
                else self._enlarged(at)
            )
            return pixels.reshape(*pixels.shape[:2], -1)

        channels = source.shape[2] if source.ndim == 3 else 1
        return assemble(window, (_TILE_PX, _TILE_PX), channels, source.dtype, tile).reshape(
            window.shape + source.shape[2:]
        )

    def _extent(self, tile: Tile) -> Window:
        index, top, left = tile[0], tile[1] * _TILE_PX, tile[2] * _TILE_PX
        return Window(top, left, top + _TILE_PX, left + _TILE_PX).overlap(
            Window.whole(self._sources[index].shape[:2])
        )

    def _decoded(self, tile: Tile) -> np.ndarray:
        return self._tiles.get(tile, lambda: self._sources[tile[0]][self._extent(tile).slices])

    def _enlarged(self, tile: Tile) -> np.ndarray:
        index, extent = tile[0], self._extent(tile)
        rows, columns = (
            np.arange(extent[axis], extent[axis + 2])
            * self._sources[index + 1].shape[axis]
            // self._sources[index].shape[axis]
            for axis in (0, 1)
        )
        above = self._best(
            index + 1, Window(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)
        )
        return above.take(columns - columns[0], axis=1).take(rows - rows[0], axis=0)

    def _start(self) -> None:
        if self._job not in self._session.jobs and not self._session.closed and not self._has_failed:
            self._job = Job(
                self._session, self._decode, lambda _: self.on_ready(), on_error=self._failed
            ).start()

    def _decode(self, progress: Progress) -> None:
        """Until the view moves on. The redraw that follows asks for whatever is still missing."""
        wanted = self._wanted
        for tile in wanted:
            progress(0.0, "")
            self._decoded(tile)
            if wanted is not self._wanted:
                return

    def _failed(self, reason: str) -> None:
        self._has_failed = True
        self._session.notify(
            f"Parts of the image are shown blurred, since they cannot be read. {reason}", "error"
        )
