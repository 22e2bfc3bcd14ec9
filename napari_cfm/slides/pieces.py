"""Decoded pieces of a picture, kept while they are recent."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.base.threads import thread_count

DEFAULT_BYTES = 32 * 2**20
_BYTES_A_THREAD = 40 * 2**20  # the pixels under a block of a 40x scan, which are read more than once


Piece = TypeVar("Piece")
"""An array, or anything else with `nbytes`."""


class RecentPieces:
    """A thread-safe store with a size limit. The newest piece stays, however large it is."""

    def __init__(self, limit_bytes: int = DEFAULT_BYTES) -> None:
        self._limit_bytes, self._size_bytes = limit_bytes, 0
        self._pieces: OrderedDict[Hashable, Any] = OrderedDict()
        self._making: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._pieces

    def get(self, key: Hashable, make: Callable[[], Piece]) -> Piece:
        """The piece, made once even if several threads ask at the same moment."""
        with self._lock:
            if key in self._pieces:
                self._pieces.move_to_end(key)
                return self._pieces[key]
            making = self._making.setdefault(key, threading.Lock())
        with making:
            piece = self._pieces.get(key)
            if piece is None:
                piece = make()
            with self._lock:
                self._making.pop(key, None)
                if key not in self._pieces:
                    self._pieces[key] = piece
                    self._size_bytes += self._pieces[key].nbytes
                while self._size_bytes > self._limit_bytes and len(self._pieces) > 1:
                    self._size_bytes -= self._pieces.popitem(last=False)[1].nbytes
        return piece


class SharedPieces:
    """One picture's part of a store that all share, so that opening many slides takes no more memory."""

    _store = RecentPieces(_BYTES_A_THREAD * min(max(thread_count(), 2), 8))

    def __init__(self) -> None:
        self._owner = object()

    def get(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        return self._store.get((self._owner, key), make)


Pieces = RecentPieces | SharedPieces


def assemble(
    window: Window,
    tile_shape: tuple[int, int],
    channels: int,
    dtype: Any,
    tile: Callable[[int, int], np.ndarray],
) -> np.ndarray:
    """A window's (rows, columns, channels), from `tile(row, column)` of a grid of tiles."""
    result = np.empty((*window.shape, channels), dtype)
    height, width = tile_shape
    for row in range(window.top // height, -(-window.bottom // height)):
        for column in range(window.left // width, -(-window.right // width)):
            extent = Window(row * height, column * width, (row + 1) * height, (column + 1) * width)
            part = extent.overlap(window)
            result[part.within(window)] = tile(row, column)[part.within(extent)]
    return result
