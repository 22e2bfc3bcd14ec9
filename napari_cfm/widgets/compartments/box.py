"""Cancer, benign epithelium, stroma and fat on the image, and the brush that corrects them."""

from __future__ import annotations

import numpy as np

from napari_cfm.annotations.classes import colours_of_classes
from napari_cfm.base.progress import Progress
from napari_cfm.project.project import Project
from napari_cfm.renderings.overlays import kinds_rendering
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.scores.compartments import (
    BENIGN,
    CANCER,
    COMPARTMENTS,
    FAT,
    STROKES,
    STROMA,
    Stroke,
    strokes_in,
)
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.key_row import KeyRow
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, listen
from napari_cfm.widgets.common.pointer import Pointer, Tool
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.controllers.results import Results

_PAINTED = CANCER, BENIGN, STROMA, FAT


class CompartmentBox(Pane):
    def __init__(self, results: Results, pointer: Pointer) -> None:
        super().__init__()
        self._session = session = results.session
        self._results, self._pointer, self._code = results, pointer, CANCER
        self.overlay, self.source = Overlay(session, "compartments"), Label(tone="hint")
        self.kinds = KeyRow(self.paint, with_names=True)
        self._take_back = Button("Take the last stroke back", lambda: self._store(self._strokes()[:-1]))
        column(
            self.source,
            Label("To correct it, choose a kind and paint over the image:"),
            self.kinds,
            self._take_back,
            on=self,
        )
        self._reader = Refresher(session, self._prepare, self._show)
        self.follow(results.changed)
        listen(self, pointer.changed, self._show_kinds)

    def paint(self, place: int | None = None) -> None:
        self._code = _PAINTED[place] if place is not None and place < len(_PAINTED) else self._code
        hint = f"Brush: what you paint becomes {COMPARTMENTS[self._code].name}. Esc stops."
        self._pointer.use(
            Tool(hint, on_number=lambda number, _: self.paint(number), shape="brush", on_shape=self._painted)
        )

    def refresh(self) -> None:
        self._take_back.wait_for(None if self._strokes() else "You have changed nothing.", quietly=True)
        self._show_kinds()
        self._reader.request()

    def _colours(self) -> dict[str, str]:
        project = self._session.project
        return colours_of_classes(
            [kind.of_class for kind in COMPARTMENTS.values()], project.colours if project else {}
        )

    def _show_kinds(self) -> None:
        colours, tool = self._colours(), self._pointer.tool
        names = {COMPARTMENTS[code].name: colours[COMPARTMENTS[code].of_class] for code in _PAINTED}
        self.kinds.show_names(
            names, COMPARTMENTS[self._code].name if tool and tool.on_shape == self._painted else None
        )

    def _strokes(self) -> list[Stroke]:
        image = self._results.image
        return list(strokes_in(image.record.data.get(STROKES))) if image else []

    def _painted(self, polygon: np.ndarray) -> None:
        self._store([*self._strokes(), Stroke(code=self._code, outline=polygon[:, ::-1].tolist())])

    def _store(self, strokes: list[Stroke]) -> None:
        self._results.workspace.edit(
            Project.set_image_data, STROKES, [each.model_dump(mode="json") for each in strokes] or None
        )

    def _prepare(self) -> Work | None:
        image, colours = self._results.image, self._colours()

        def work(_: Progress) -> tuple[Rendering | None, str]:
            if image is None or image.nuclei is None:
                return None, "They follow once the image is analysed."
            areas = image.tumour
            kinds = {
                code: (kind.name, colours[kind.of_class])
                for code, kind in COMPARTMENTS.items()
                if (areas.codes == code).any()
            }
            return kinds_rendering(
                "compartments", areas.codes, kinds, areas.downsample, image.slide.shape
            ), image.compartments_source

        return work

    def _show(self, made: tuple[Rendering | None, str]) -> None:
        self.overlay.show(made[0])
        self.source.say(made[1])
