"""Correcting an alignment: the user clicks the same spot on both sections."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.controllers.sections import Sections
from napari_cfm.widgets.controllers.views import ON_IHC, Views

_CLICK_PX = 4  # a longer drag pans
_MARK_PX = 18  # on the screen


class Landmarks(QWidget):
    def __init__(self, sections: Sections, views: Views) -> None:
        super().__init__()
        self._session = session = sections.session
        self._sections, self._views = sections, views
        self.is_on = False
        self._half: dict[int, np.ndarray] = {}  # by pane: a spot whose partner is still to come
        self._layers: list[Any] = []
        self.hint = Label(tone="hint")
        self._toggle = Button("Add pairs", self._switch)
        self._undo = Button("Take back", self._take_back, "Remove the last click or pair.")
        self._clear = Button("Remove all", lambda: self._store([]))
        self._align = Button("Align again", self._apply, "With these pairs and settings.", primary=True)
        column(self.hint, row(self._toggle, self._undo, self._clear), self._align, on=self)
        listen(self, self._views.changed, self._refresh)
        listen(self, self._sections.changed, self.stop)
        session.viewer.layers.selection.events.active.connect(self._selection_changed)
        self._refresh()

    @property
    def pairs(self) -> list[Any]:
        settings = self._sections.settings.get(self._views.role)
        return list(settings.landmarks) if settings else []

    def start(self) -> None:
        from napari.layers import Points

        self._views.set(view="side")
        for name in ("landmarks on the H&E", "landmarks on the IHC"):
            layer = Points(
                ndim=2,
                name=name,
                symbol="cross",
                face_color="#00ff60",
                border_color="black",
                border_width=0,
                canvas_size_limits=(2, _MARK_PX),
                features={"number": np.zeros(0, int)},
                text={"string": "{number}", "color": "#00c040", "size": 12, "anchor": "upper_left"},
                metadata={ON_IHC: bool(self._layers)},
                **self._session.placement(),
            )
            layer.mouse_drag_callbacks.append(self._on_mouse)
            self._layers.append(self._session.add_layer(layer, select=True))
        self.is_on = True
        self._refresh()

    def stop(self) -> None:
        gone, self._layers, self._half, self.is_on = self._layers, [], {}, False
        for layer in gone:
            self._session.remove_layer(layer)
        if gone:
            self._refresh()

    def click(self, pane: int, position: np.ndarray) -> None:
        """`position` is in the H&E's pixels; pane 0 shows the H&E and pane 1 the IHC."""
        section = self._views.section
        if section is None:
            return
        spot = section.alignment.transform.to_moving(position) if pane else position
        if not ((spot >= -0.5) & (spot < (section.slide.shape if pane else section.shape))).all():
            return
        self._half[pane] = spot
        if len(self._half) == 2:
            self._store(
                [*self.pairs, tuple(tuple(self._half[side][::-1].round(2).tolist()) for side in (0, 1))]
            )
        self._refresh()

    def _on_mouse(self, _: Any, event: Any) -> Iterator[None]:
        start, pane, position = np.array(event.pos), event.viewbox, event.position
        is_click = event.button == 1 and pane is not None
        yield
        while event.type == "mouse_move":
            is_click &= bool(np.abs(event.pos - start).max() <= _CLICK_PX)
            yield
        if is_click:
            self.click(min(pane[1], 1), self._session.to_image(position))

    def _switch(self) -> None:
        self.stop() if self.is_on else self.start()

    def _take_back(self) -> None:
        self._store(self.pairs if self._half else self.pairs[:-1])

    def _store(self, pairs: list[Any]) -> None:
        self._half = {}
        self._sections.change(self._views.role, landmarks=pairs)

    def _apply(self) -> None:
        self._sections.align(self._views.role)

    def _selection_changed(self, event: Any) -> None:
        """Clicks go to the selected layer, so choosing another one ends the picking."""
        if self.is_on and event.value is not None and event.value not in self._layers:
            QTimer.singleShot(0, self._stop_unless_selected)

    def _stop_unless_selected(self) -> None:
        if not self._session.closed and self._session.viewer.layers.selection.active not in self._layers:
            self.stop()

    def _refresh(self) -> None:
        section, pairs = self._views.section, self.pairs
        if self.is_on and not self._views.is_side_by_side:
            self.stop()
        self._toggle.set_text("Stop" if self.is_on else "Add pairs")
        for button in (self._undo, self._clear):
            button.wait_for(None if pairs or self._half else "There are no pairs yet.", quietly=True)
        count = f"{len(pairs)} pair{'' if len(pairs) == 1 else 's'} so far."
        if self._half:
            self.hint.say(f"Now click the same spot on the {'IHC' if 0 in self._half else 'H&E'}.", "info")
        elif self.is_on:
            self.hint.say(f"Click a spot on the H&E, then the same spot on the IHC. {count}", "info")
        else:
            self.hint.say(f"Pairs of matching spots correct the fit; three or more can replace it. {count}")
        if section is None:
            return
        for pane, layer in enumerate(self._layers):
            spots = [pair[pane][::-1] for pair in pairs] + ([self._half[pane]] if pane in self._half else [])
            positions = np.array(spots, float).reshape(-1, 2)
            layer.data = section.alignment.transform.to_fixed(positions) if pane else positions
            layer.features = {"number": np.arange(len(positions)) + 1}
            layer.size = max(section.shape) / 8  # the limit on the screen decides
            layer.selected_data, layer.editable = set(), False
