"""What one viewer is working on. Widgets change it and listen to it; they don't know each other.

Everything here is for the main thread only.
"""

from __future__ import annotations

import atexit
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from psygnal import Signal
from qtpy.QtWidgets import QApplication, QWidget

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.widgets.common.layer_hint import keep_hint
from napari_cfm.widgets.common.napari_private import canvas_widget, main_window, stop_stray_windows
from napari_cfm.widgets.common.overlays import Overlays

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Layer

    from napari_cfm.heatmaps.heatmap import Heatmap
    from napari_cfm.project.project import Project
    from napari_cfm.slides.slide import Slide

Level = Literal["info", "warning", "error"]
AnyLayer = TypeVar("AnyLayer", bound="Layer")

_ANCHOR_EVENTS = ("scale", "translate", "rotate", "shear", "affine", "units")
_UNREAD_S = 3  # an error that is this young is not replaced
_sessions: dict[int, Session] = {}


class Running(Protocol):
    """What the session needs of a job."""

    for_image: bool
    writes: bool

    def cancel(self) -> None: ...
    def abandon(self) -> None: ...
    def join(self) -> None: ...


class Activity(Protocol):
    """What the panel shows of long work."""

    status: str
    share: float | None

    def stop(self) -> None: ...


class Notice(NamedTuple):
    text: str = ""
    level: Level = "info"
    cause: Callable[[], object] | None = None
    """It stays for as long as this holds."""
    action: tuple[str, Callable[[], object]] | None = None
    """A button's text, such as "Undo", and what it does."""


class _Placed(NamedTuple):
    downsample: float
    origin: tuple[float, float]
    keep: bool


class Session:
    """The project, the open image and its heatmaps, and the layers that lie on it.

    napari's world is the image's full-size pixels times its pixel size in µm (plain pixels while that is
    unknown), or the world of `anchor` when the image was already one of the user's layers.
    """

    project_changed = Signal()
    leaving_slide = Signal()  # before its layers go
    slide_changed = Signal()
    heatmap_changed = Signal(str)  # the target; it is absent from `heatmaps` if it was removed
    message = Signal(object)  # a `Notice`
    activity_changed = Signal()
    closing = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        stop_stray_windows()
        self.viewer = viewer
        self.project: Project | None = None
        self.slide: Slide | None = None
        self.anchor: Layer | None = None
        self.notice, self._notified_at = Notice(), 0.0
        self.heatmaps: dict[str, Heatmap] = {}  # of the open image, by target
        self.jobs: set[Running] = set()
        self.closed = False
        self.activities: list[Activity] = []
        """The work that the user waits for, the latest last."""
        self.overlays = Overlays(viewer)
        self.bind_keys({"H": self.overlays.toggle})
        self._placed: dict[Layer, _Placed] = {}
        viewer.layers.events.removed.connect(self._forget_layer)

    def notify(
        self,
        text: str,
        level: Level = "info",
        cause: Callable[[], object] | None = None,
        action: tuple[str, Callable[[], object]] | None = None,
    ) -> None:
        """Tell the user, at the foot of the panel or else in napari's status bar."""
        last, now = self.notice, time.monotonic()
        if (
            text
            and level == "info"
            and last.level == "error"
            and not last.cause
            and now - self._notified_at < _UNREAD_S
        ):
            text, level = f"{last.text}\n{text}", last.level
        self.notice, self._notified_at = Notice(text, level, cause, action), now
        if len(self.message):
            self.message.emit(self.notice)
        else:
            self.viewer.status = text

    def attempt(self, action: Callable[[], object]) -> None:
        """Do what the user asked for, or tell them why not."""
        try:
            action()
        except CfmError as error:
            self.notify(str(error), "error")

    def stop_writing(self) -> None:
        """Before the project's folder is closed or moved."""
        writing = [job for job in self.jobs if job.writes]
        for job in writing:
            job.cancel()
        for job in writing:
            job.join()

    def set_project(self, project: Project) -> None:
        self.project = project
        self.project_changed.emit()

    def show_slide(self, slide: Slide | None, anchor: Layer | None = None) -> None:
        """Make `slide` the open image. The last one's layers, heatmaps, IHC and running work go.

        `anchor` is the layer that already shows it, if any; other layers then follow that one.
        """
        # Outside a batch, napari collects garbage after each layer that goes.
        with self.viewer.layers.batched_update() if self._placed else nullcontext():
            self.leaving_slide.emit()
            for job in list(self.jobs):
                if job.for_image:
                    job.cancel()
            for target in list(self.heatmaps):
                self.remove_heatmap(target)
            for layer, placed in list(self._placed.items()):
                if not placed.keep and layer is not anchor:
                    self.remove_layer(layer)
        self._follow(anchor)
        self.slide = slide
        self._place_all()
        self.slide_changed.emit()

    def set_heatmap(self, heatmap: Heatmap) -> None:
        self.heatmaps[heatmap.target] = heatmap
        self.heatmap_changed.emit(heatmap.target)

    def remove_heatmap(self, target: str) -> None:
        if self.heatmaps.pop(target, None) is not None:
            self.heatmap_changed.emit(target)

    def add_layer(
        self,
        layer: AnyLayer,
        downsample: float = 1.0,
        origin: tuple[float, float] = (0, 0),
        *,
        keep: bool = False,
        select: bool = False,
    ) -> AnyLayer:
        """Show a 2-D layer on the open image, or move one that is already shown.

        Its pixel i covers image pixels [origin + i * downsample, origin + (i + 1) * downsample); points and
        shapes in image pixels need neither. It is removed with the image unless `keep`. The selected layer
        stays selected unless `select`, so that a heatmap's arrival does not interrupt marking.
        """
        if layer not in self._placed:
            _hold_in_place(layer)
        self._placed[layer] = _Placed(downsample, origin, keep)
        self._place(layer)
        layers = self.viewer.layers
        selected = list(layers.selection)
        if layer not in layers:
            layers.append(layer)
        if select:
            layers.selection.active = layer
        elif list(layers.selection) != selected:
            layers.selection = selected
        return layer

    def remove_layer(self, layer: Layer | None) -> None:
        """If it is there. napari would select a neighbour, which would then take the clicks and keys."""
        layers = self.viewer.layers
        if layer is not None and layer in layers:
            selected = [each for each in layers.selection if each is not layer]
            layers.remove(layer)
            if list(layers.selection) != selected:
                layers.selection = selected

    def bind_keys(self, keys: dict[str, Callable[[], object]], layer: Layer | None = None) -> None:
        """For the whole viewer, or while a layer is selected."""

        def pressed(action: Callable[[], object]) -> Callable[[object], None]:
            def on_key(_: object) -> None:
                action()

            return on_key

        for key, action in keys.items():
            (self.viewer if layer is None else layer).bind_key(key, pressed(action), overwrite=True)

    @contextmanager
    def view_held(self, is_held: bool = True) -> Iterator[None]:
        """For a drag that must not pan. napari hands quick moves on late, when they have already panned."""
        camera = self.viewer.scene.camera
        could_pan = camera.mouse_pan
        camera.mouse_pan = could_pan and not is_held
        try:
            yield
        finally:
            camera.mouse_pan = could_pan or camera.mouse_pan

    def focus_canvas(self) -> None:
        """So that keys work without a first click."""
        if (canvas := canvas_widget(self.viewer)) is not None:
            canvas.setFocus()

    def is_placed(self, layer: Layer) -> bool:
        """Whether it is one of ours, shown by `add_layer`."""
        return layer in self._placed

    def placement(self, downsample: float = 1.0, origin: tuple[float, float] = (0, 0)) -> dict[str, Any]:
        """The `scale`, `translate`, `affine` and `units` that `add_layer` gives a layer."""
        matrix = self.image_to_world()
        scale = np.full(2, float(downsample))
        translate = np.asarray(origin, float) + (downsample - 1) / 2
        stretch = np.diag(matrix)[:2]
        if matrix[0, 1] == matrix[1, 0] == 0 and (stretch > 0).all():
            scale, translate, matrix = scale * stretch, translate * stretch + matrix[:2, 2], np.eye(3)
        if self.anchor is not None:
            units = tuple(self.anchor.units[-2:])
        else:
            units = ("µm" if self.slide is not None and self.slide.mpp else "pixel",) * 2
        return {"scale": scale, "translate": translate, "affine": matrix, "units": units}

    def image_to_world(self) -> np.ndarray:
        """The 3 x 3 matrix that takes (row, column, 1) of the open image into napari's world."""
        if self.anchor is None:
            size = (self.slide.mpp if self.slide is not None else None) or 1.0
            return np.diag([size, size, 1.0])
        leading = (0,) * (self.anchor.ndim - 2)
        corner, down, right = (
            np.asarray(self.anchor.data_to_world((*leading, *point)))[-2:]
            for point in ((0, 0), (1, 0), (0, 1))
        )
        return np.vstack([np.column_stack([down - corner, right - corner, corner]), [0, 0, 1]])

    def to_world(self, positions: Any) -> np.ndarray:
        """(..., 2) image pixels in napari's world."""
        matrix = self.image_to_world()
        return np.asarray(positions, float) @ matrix[:2, :2].T + matrix[:2, 2]

    def to_image(self, world: Any) -> np.ndarray:
        """World positions, such as a mouse event's, as (..., 2) image pixels."""
        matrix = np.linalg.inv(self.image_to_world())
        return np.asarray(world, float)[..., -2:] @ matrix[:2, :2].T + matrix[:2, 2]

    @property
    def screen_px_per_pixel(self) -> float:
        return float(self.viewer.scene.camera.zoom * np.linalg.norm(self.image_to_world()[:2, 0]))

    def fit_view(self) -> None:
        """Not `reset_view`: other layers, such as the last image's marks, may reach further."""
        if self.slide is not None:
            room, shape = (
                np.asarray(self.viewer.canvas.viewbox_size(self.viewer.layers), float),
                np.asarray(self.slide.shape),
            )
            self.look_at((shape - 1) / 2, 1.05 * room.min() * (shape / room).max())

    def visible_window(self) -> Window:
        """The part of the open image that is in view, in its pixels; empty if there is none."""
        if self.slide is None:
            return Window(0, 0, 0, 0)
        camera = self.viewer.scene.camera
        half = np.asarray(self.viewer.canvas.viewbox_size(self.viewer.layers)) / camera.zoom / 2
        corners = self.to_image(camera.center[-2:] + half * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))
        low, high = np.floor(corners.min(0) + 0.5), np.ceil(corners.max(0) + 0.5)
        return Window(*(int(edge) for edge in (*low, *high))).overlap(Window.whole(self.slide.shape))

    def look_at(self, position: Any, span_px: float | None = None) -> None:
        """Centre the view on an image pixel, and zoom to show `span_px` pixels across its shorter side."""
        camera = self.viewer.scene.camera
        camera.center = tuple(self.to_world(position))
        if span_px:
            pixel = np.linalg.norm(self.image_to_world()[:2, 0])
            camera.zoom = min(self.viewer.canvas.viewbox_size(self.viewer.layers)) / (span_px * pixel)

    def close(self) -> None:
        """Stop running work and save. Called when the window closes."""
        if self.closed:
            return
        self.closed = True
        _sessions.pop(id(self.viewer), None)
        jobs = list(self.jobs)
        for job in jobs:
            job.abandon()
        try:
            self.closing.emit()
        finally:
            self.stop_writing()
            if self.project is not None:
                self.project.close()
        for job in jobs:
            job.join()
        self._follow(None)
        self.viewer.layers.events.removed.disconnect(self._forget_layer)

    def _follow(self, anchor: Layer | None) -> None:
        for name in _ANCHOR_EVENTS:
            if self.anchor is not None:
                getattr(self.anchor.events, name).disconnect(self._place_all)
            if anchor is not None:
                getattr(anchor.events, name).connect(self._place_all)
        self.anchor = anchor
        if anchor is not None:
            self._placed.pop(anchor, None)

    def _place_all(self) -> None:
        for layer in self._placed:
            self._place(layer)

    def _place(self, layer: Layer) -> None:
        placed = self._placed[layer]
        wanted = self.placement(placed.downsample, placed.origin)
        for name in ("scale", "translate"):
            if not np.array_equal(getattr(layer, name), wanted[name]):
                setattr(layer, name, wanted[name])
        if not np.array_equal(layer.affine.affine_matrix, wanted["affine"]):
            layer.affine = wanted["affine"]
        layer.units = wanted["units"]

    def _forget_layer(self, event: Any) -> None:
        self._placed.pop(event.value, None)


def _hold_in_place(layer: Layer) -> None:
    """napari's transform tool is on the key 2, a class key. A drag would slide the image under its marks."""
    from napari.layers import Image, Vectors

    def refuse_transform() -> None:
        if layer.mode == "transform":
            layer.mode = "pan_zoom"

    layer.events.mode.connect(refuse_transform)
    if isinstance(layer, Image | Vectors):  # they have no other tool to hint at
        keep_hint(layer, "")


def session_for(viewer: ViewerModel) -> Session:
    """The viewer's one session, which ends with its window."""
    viewer = getattr(viewer, "__wrapped__", viewer)  # plugins are handed a proxy
    if id(viewer) not in _sessions:
        session = _sessions[id(viewer)] = Session(viewer)
        if (window := main_window(viewer)) is not None:
            _close_with_window(session, window)
    return _sessions[id(viewer)]


def _close_with_window(session: Session, window: QWidget) -> None:
    window.destroyed.connect(lambda: session.close())
    application: Any = QApplication.instance()
    application.aboutToQuit.connect(session.close)
    # A script may end with its window open. Registered last, this runs while Qt's objects still exist.
    atexit.unregister(_close_all)
    atexit.register(_close_all)


def _close_all() -> None:
    for session in list(_sessions.values()):
        session.close()
