"""Why here? What speaks for and against at one spot, and the marked cells that look most like it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QWidget

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress
from napari_cfm.project.cases import Case
from napari_cfm.relevance.why import Explanation, explain_spot, likeliest_target
from napari_cfm.results.teaching import Lesson
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import (
    Button,
    Fold,
    Label,
    TextTable,
    column,
    listen,
    plain_tooltip,
    reveal,
    row,
)
from napari_cfm.widgets.common.pointer import Pointer, Tool
from napari_cfm.widgets.common.rings import Rings
from napari_cfm.widgets.common.thumbnail import Thumbnail, cut_out
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.results import Results

_SHOWN = 4
_WORD_UM, _CELL_UM = 14, 26
_PICTURE_PX = 76
_CLOSE_UP_PX, _SHOWN_PX = 160, 88


class Clipping(NamedTuple):
    pixels: np.ndarray
    caption: str
    tooltip: str
    case: Case | None
    position: tuple[float, float]


class _Answer(NamedTuple):
    explanation: Explanation
    is_cell_model: bool
    patches: tuple[list[Clipping], ...]
    """For, against, and similar cells."""
    close_ups: tuple[np.ndarray, ...]


class Gallery(QWidget):
    """A heading over a row of small pictures, each of which can be clicked."""

    def __init__(self, on_click: Callable[[Clipping], object]) -> None:
        super().__init__()
        self.title = Label(tone="heading")
        self.patches: list[Clipping] = []
        self.pictures = [Thumbnail(_PICTURE_PX) for _ in range(_SHOWN)]
        for index, picture in enumerate(self.pictures):
            picture.setCursor(Qt.CursorShape.PointingHandCursor)
            picture.clicked.connect(lambda index=index: on_click(self.patches[index]))
        column(self.title, row(*self.pictures), on=self, spacing_px=2)

    def show_patches(self, title: str, patches: list[Clipping]) -> None:
        self.patches = patches
        self.title.say(title)
        self.setVisible(bool(patches))
        for index, picture in enumerate(self.pictures):
            picture.setVisible(index < len(patches))
        for picture, patch in zip(self.pictures, patches, strict=False):
            picture.show_pixels(patch.pixels, patch.caption)
            picture.setToolTip(plain_tooltip(patch.tooltip))


class WhyHere(QWidget):
    """It explains the heatmap that is shown; without one, the cell model's likeliest class."""

    def __init__(
        self,
        results: Results,
        heatmaps: HeatmapLayers,
        pointer: Pointer,
        lesson: Callable[[], Callable[[Progress], Lesson]],
    ) -> None:
        super().__init__()
        self._session = session = results.session
        self._workspace, self._image_results, self._heatmaps, self._lesson = (
            results.workspace,
            results,
            heatmaps,
            lesson,
        )
        self.explanation: Explanation | None = None
        self.rings = Rings(session, "Why here?")
        self._pointer, self._tool = pointer, Tool("Why here? Click on a spot.", self.explain)
        self.pick_button = Button("Pick a spot", self.start_picking, primary=True)
        self.hint, self._runner, self.verdict = Label(tone="hint"), Runner(session), Label(tone="info")
        self.galleries = [Gallery(self._go_to) for _ in range(3)]
        self.parts = TextTable()
        self.close_ups = [Thumbnail(_CLOSE_UP_PX) for _ in range(2)]
        key = "Layer-wise relevance propagation: red pixels speak for the class, blue ones against."
        self._pixels = column(row(*self.close_ups), Label(key, "hint"))
        self._results = column(
            self.verdict, self._pixels, *self.galleries, Fold("All parts of the score", self.parts)
        )
        self._results.hide()
        column(self.pick_button, self.hint, self._results, on=self)
        listen(self, session.slide_changed, self._forget)
        listen(self, self._pointer.changed, self._refresh)
        self._refresh()

    def hideEvent(self, event: Any) -> None:
        if not event.spontaneous() and not self._session.closed:
            self.rings.remove()

    def start_picking(self) -> None:
        self._pointer.use(self._tool)

    def _refresh(self) -> None:
        self.pick_button.wait_for(None if self._session.slide else "Open an image first.")
        is_picking = self._pointer.tool is self._tool
        self.pick_button.setVisible(not is_picking)
        self.hint.say(
            "Click on the image to see why the model decides as it does there." if is_picking else ""
        )

    def _forget(self) -> None:
        self._results.hide()
        self._refresh()

    def explain(self, position: np.ndarray) -> None:
        image, read_lesson, target = (
            self._image_results.require(),
            self._lesson(),
            next(reversed(self._heatmaps.shown), None),
        )
        slide, model = image.slide, image.model_of(target) if target else image.cell_model
        if model is None:
            raise CfmError(
                "The project does not keep this heatmap's model."
                if target
                else "No model names these cells yet. Teach one first."
            )

        def work(progress: Progress) -> _Answer:
            cases, name = read_lesson(progress).cases, target or likeliest_target(model, slide, position)
            found = explain_spot(model, slide, position, name, cases, progress)
            return _Answer(
                found, model.card.kind == "cell", _patches(found, slide, cases), _close_ups(found, position)
            )

        self.rings.show([position])
        self._results.hide()
        self._runner.run("Explaining", work, self._show)

    def _show(self, answer: _Answer) -> None:
        self.explanation = found = answer.explanation
        side = "for" if found.score > 0 else "against"
        self.verdict.say(
            f"On balance this spot speaks {side} {found.target} (score {found.score:+.2g}; 0 is undecided)."
        )
        titles = f"Patterns for {found.target}", "Patterns against", "Most similar marked cells"
        for gallery, title, patches in zip(self.galleries, titles, answer.patches, strict=True):
            gallery.show_patches(title, patches)
        strongest = sorted(found.measurements, key=lambda reason: -abs(reason.weight))[: 2 * _SHOWN]
        parts = {
            "All patterns for": sum(max(word.weight, 0) for word in found.words),
            "All patterns against": sum(min(word.weight, 0) for word in found.words),
            **{reason.name: reason.weight for reason in strongest},
        }
        self._pixels.setVisible(found.pixels is not None)
        for picture, pixels, caption in zip(
            self.close_ups, answer.close_ups, ("The spot", "Its relevance"), strict=False
        ):
            picture.show_pixels(pixels, caption)
        if found.pixels is not None:
            relevance = found.pixels.relevance
            parts = {"Pixels for": relevance.clip(min=0).sum(), "Pixels against": relevance.clip(max=0).sum()}
            parts["Starting value"] = found.baseline
        elif answer.is_cell_model:
            parts["Other measurements"] = found.score - found.baseline - sum(parts.values())
            parts["Starting value"] = found.baseline
        self.parts.show_rows(
            [[name, f"{value:+.2f}"] for name, value in (parts | {"Score": found.score}).items()]
        )
        self._results.show()
        reveal(self._results)

    def _go_to(self, patch: Clipping) -> None:
        session, project = self._session, self._workspace.project()

        def look() -> None:
            session.look_at(patch.position)
            self.rings.show([patch.position])

        case = patch.case
        if case is None or case.slide is session.slide:
            look()
        elif case.image and (entry := project.find_image(case.image, case.options)):
            self._workspace.go_to(entry.id, look)


def _close_ups(found: Explanation, position: np.ndarray) -> tuple[np.ndarray, ...]:
    """The tissue around the spot, and its relevance in red and blue on the paled picture."""
    import cv2

    if found.pixels is None:
        return ()
    relevance, picture, downsample, origin = found.pixels
    centre = ((position + 0.5 - origin) / downsample).astype(int)
    top, left = np.clip(centre - _SHOWN_PX // 2, 0, np.maximum(np.subtract(relevance.shape, _SHOWN_PX), 0))
    shown = Window(top, left, top + _SHOWN_PX, left + _SHOWN_PX).slices
    smooth = cv2.GaussianBlur(relevance, (0, 0), 0.8)[shown][..., None]
    strength = np.minimum(np.abs(smooth) / max(np.quantile(np.abs(smooth), 0.995), 1e-9), 1)
    pale = 140 + 0.45 * picture[shown].mean(axis=2, keepdims=True)
    colour = np.where(smooth > 0, (220, 20, 0), (0, 70, 230))
    return picture[shown], (pale + strength * (colour - pale)).astype(np.uint8)


def _patches(found: Explanation, slide: Slide, cases: list[Case]) -> tuple[list[Clipping], ...]:
    def words(sign: int) -> list[Clipping]:
        ranked = sorted(
            (each for each in found.words if sign * each.weight > 0), key=lambda each: -abs(each.weight)
        )
        return [
            Clipping(
                cut_out(slide, at, _WORD_UM), f"{word.weight:+.2f}", f"Visual word: {word.name}", None, at
            )
            for word in ranked[:_SHOWN]
            if (at := word.position)
        ]

    similar = [
        Clipping(
            cut_out((case := cases[cell.case]).open(), cell.position, _CELL_UM),
            cell.cell_class,
            f"{cell.cell_class}, in {case.name}. Similarity {cell.similarity:.2f}. Click to go there.",
            case,
            cell.position,
        )
        for cell in found.similar[:_SHOWN]
    ]
    return words(1), words(-1), similar
