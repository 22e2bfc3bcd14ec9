"""Opening images off the main thread: from a file, from a layer, or again with other settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, Qt

from napari_cfm.base.errors import CfmError
from napari_cfm.heatmaps.files import is_heatmap_file, read_heatmap
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.slides.folders import is_image
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.jobs import Runner, Work
from napari_cfm.widgets.common.napari_private import drop_target
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.from_layer import LayerImage
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers


class Opener:
    """The latest request wins. A file that cannot be opened leaves the open image as it is."""

    busy_changed = Signal()

    def __init__(self, session: Session, heatmaps: HeatmapLayers) -> None:
        self._session, self._heatmaps, self._runner = session, heatmaps, Runner(session)
        self._asked: dict[str, Any] = {}
        self._runner.busy_changed.connect(self._busy_changed)
        if (
            target := drop_target(session.viewer)
        ) is not None:  # napari would ask which plugin should read it
            DropFilter(self, target)

    @property
    def busy(self) -> bool:
        return self._runner.busy

    def open(self, path: Path | str, then: Callable[[], object] | None = None, **options: Any) -> None:
        """`options` are those of `open_slide`. A saved heatmap is laid on the open image instead."""
        self._start(Path(path).name, lambda progress: _read(Path(path), options), None, then)

    def open_all(
        self, paths: Sequence[Path], then: Callable[[], object] | None = None, **options: Any
    ) -> None:
        """One after the other, so that the project takes each in. A bad one does not stop the rest."""
        if paths:
            rest = partial(self.open_all, paths[1:], then, **options)
            self._start(paths[0].name, lambda progress: _read(paths[0], options), None, rest, otherwise=rest)
        elif then is not None:
            then()

    def use_layer(self, layer: Any) -> None:

        image = LayerImage.of(layer, self.usable_layers())
        if image.is_shown_as_picture:
            self._start(layer.name, lambda progress: image.open(), layer)
        else:
            self._start(
                layer.name, lambda _: loaded(image.open()), None, lambda: setattr(layer, "visible", False)
            )

    def usable_layers(self) -> list[Any]:
        """The image layers that are the user's own."""
        from napari.layers import Image

        session = self._session
        return [
            each for each in session.viewer.layers if isinstance(each, Image) and not session.is_placed(each)
        ]

    def change(self, **options: Any) -> None:
        """Show the open image with other `SlideOptions`."""
        slide, anchor = self._session.slide, self._session.anchor
        options = self._asked | options  # a second choice must not undo one that is still being read
        if slide is not None and (
            self._asked or slide.options.changed(slide.name, **options) != slide.options
        ):
            anchor = None if "scene" in options else anchor
            prepare = loaded if anchor is None else lambda slide: slide
            self._start(slide.name, lambda progress: prepare(slide.with_options(**options)), anchor)
            self._asked = options

    def cancel(self) -> None:
        self._runner.cancel()

    def _start(
        self,
        name: str,
        work: Work,
        anchor: Any,
        then: Callable[[], object] | None = None,
        otherwise: Callable[[], object] | None = None,
    ) -> None:
        def show(opened: Any) -> None:
            self._show(name, opened, anchor)
            if then is not None:
                then()

        def fail(text: str) -> None:
            self._session.notify(text, "error")
            if otherwise is not None:
                otherwise()

        self._runner.run(f"Opening {name}", work, show, on_error=fail, for_image=False)

    def _show(self, name: str, opened: Any, anchor: Any) -> None:

        session = self._session
        if not isinstance(opened, Heatmap):
            session.show_slide(opened, anchor)
        elif session.slide is None or session.slide.shape != opened.image_shape:
            raise CfmError(f"{name}: is a heatmap, but not of the open image. Open its image first.")
        else:
            session.set_heatmap(opened)
            self._heatmaps.show_only(opened.target)

    def _busy_changed(self) -> None:
        self._asked = {}
        self.busy_changed.emit()


def _read(path: Path, options: dict[str, Any]) -> Any:

    return read_heatmap(path) if is_heatmap_file(path) else loaded(open_slide(path, **options))


def loaded(slide: Slide) -> Slide:
    _ = slide.display_levels, slide.content_id  # decoded here, not on the main thread
    return slide


class DropFilter(QObject):
    """Opens image files that are dropped on a widget. With Shift or Alt, a drop is napari's as usual."""

    def __init__(self, opener: Opener, parent: Any) -> None:
        super().__init__(parent)
        self._opener = opener
        parent.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() not in (QEvent.Type.DragEnter, QEvent.Type.Drop):
            return False

        urls = event.mimeData().urls()
        paths = [Path(url.toLocalFile()) for url in urls if url.isLocalFile()]
        is_plain = event.modifiers() == Qt.KeyboardModifier.NoModifier
        if not (is_plain and paths and len(paths) == len(urls) and all(map(is_image, paths))):
            return False
        event.acceptProposedAction()
        if event.type() == QEvent.Type.Drop:
            self._opener.open_all(paths)
        return True
