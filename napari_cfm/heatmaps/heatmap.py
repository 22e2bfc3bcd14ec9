"""Evidence for one target over an image, or over a part of it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.slides.resample import resampled


@dataclass(frozen=True, eq=False)
class Heatmap:
    """Values in [-1, 1]: above 0 speaks for the target, below 0 against; 0 is neutral, glass or not analysed.

    Attributes:
        values: 2-D float32. For a slide it is lazy, so slice it, or use `overview` or `read`.
        downsample, origin: pixel i covers `downsample` image pixels from origin + i * downsample.
        image_shape: of the full-size image. Left out, the values cover it exactly.
        mpp: µm per pixel of the image, if known.
        coarser: reduced copies of `values`, each half the size of the one before.
        view: "model", "paper" or "lrp", as in `compute_heatmaps`.
        model_identity: of the model that made it.
        inputs: a digest of the image, model, target, area and settings; empty if they are not known.
        notes: what was left out, and what speaks against trusting it.
        picture: a digest of the image alone; empty if it is not known.
        has_gaps: only some regions were mapped, so a 0 may be tissue that nobody looked at.
    """

    target: str
    values: Any
    downsample: float = 1.0
    origin: tuple[float, float] = (0.0, 0.0)
    image_shape: tuple[int, int] = (0, 0)
    mpp: float | None = None
    coarser: tuple[Any, ...] = ()
    view: str = "model"
    model_identity: str = ""
    inputs: str = ""
    notes: tuple[str, ...] = ()
    picture: str = ""
    has_gaps: bool = False

    def __post_init__(self) -> None:
        if self.image_shape == (0, 0):
            rows, columns = np.add(self.origin, np.multiply(self.values.shape, self.downsample)).round()
            object.__setattr__(self, "image_shape", (int(rows), int(columns)))

    @property
    def levels(self) -> list[Any]:
        return [self.values, *self.coarser]

    @property
    def extent(self) -> Window:
        """The image pixels whose centres the values cover."""
        far = np.add(self.origin, np.multiply(self.values.shape, self.downsample))
        edges = (math.ceil(edge - 0.5) for edge in (*self.origin, *far))
        return Window(*edges).overlap(Window.whole(self.image_shape))

    def shape_at(self, downsample: float) -> tuple[int, int]:
        rows, columns = (max(math.ceil(length / downsample - 1e-6), 1) for length in self.image_shape)
        return rows, columns

    def read(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        """float32 for a window of the image reduced by `downsample`, as in `Slide.read`; 0 beyond the map."""
        level = min(max(math.floor(math.log2(downsample / self.downsample) + 1e-9), 0), len(self.coarser))
        values, own = self.levels[level], self.downsample * 2**level
        near, far = np.divide(self.extent, downsample).reshape(2, 2)
        covered = Window(
            *np.floor(near + 1e-6).astype(int).tolist(), *np.ceil(far - 1e-6).astype(int).tolist()
        )
        inside = window.overlap(covered)
        result = np.zeros(window.shape, np.float32)
        if not inside.is_empty:
            part = resampled(
                lambda source: np.asarray(values[source.slices], np.float32)[..., None],
                values.shape,
                inside,
                step=(downsample / own,) * 2,
                shift=(-self.origin[0] / own, -self.origin[1] / own),
            )
            np.clip(part[..., 0], -1, 1, out=result[inside.within(window)])
        return result

    def overview(self, max_side_px: int = 1024) -> tuple[np.ndarray, float]:
        """The map over the whole image, and its downsample. It matches `Slide.thumbnail` pixel for pixel."""
        downsample = max(max(self.image_shape) / max_side_px, 1.0)
        return self.read(Window.whole(self.shape_at(downsample)), downsample), downsample

    def at(self, positions: Any) -> np.ndarray:
        """The values at (n, 2) image pixels; 0 beyond the map."""
        indices = np.floor((np.reshape(positions, (-1, 2)) + 0.5 - self.origin) / self.downsample).astype(int)
        is_inside = ((indices >= 0) & (indices < self.values.shape)).all(axis=1)
        result = np.zeros(len(indices), np.float32)
        if isinstance(self.values, np.ndarray):
            result[is_inside] = self.values[tuple(indices[is_inside].T)]
        else:
            result[is_inside] = [self.values[row, column] for row, column in indices[is_inside]]
        return result
