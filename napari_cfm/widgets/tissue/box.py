"""The tissue map's areas, and the tools that correct it."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_cfm.tissue.kinds import TISSUE
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, TextTable, column, listen, row
from napari_cfm.widgets.tissue.controller import TissueView


class TissueBox(Fold):
    def __init__(self, view: TissueView) -> None:
        self._session, self._view = view.session, view
        self.areas, self.light, self.form = TextTable(), Label(tone="hint"), Form(self._view.state)
        self._take_back = Button(
            "Take back", self._view.take_back, "Undo the last part that you added or removed."
        )
        tools = row(
            Button("Add a part", partial(self._view.edit, True)),
            Button("Remove a part", partial(self._view.edit, False)),
            self._take_back,
        )
        super().__init__("", column(self.areas, self.light, self.form, tools, on=QWidget()))
        self.toggled.connect(lambda is_open: setattr(self._view.state, "shows_usable", is_open))
        listen(self, self._view.changed, self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        slide, found = self._session.slide, self._view.map
        has_edits = slide is not None and bool(slide.options.tissue_edits)
        self._take_back.wait_for(None if has_edits else "You have changed nothing.", quietly=True)
        if found is None:
            self.set_title("Usable tissue: being found…")
            self.areas.show_rows([])
            return
        usable = found.area_text(found.areas_px[TISSUE]) if found.has_tissue else "none"
        left_out = f", {found.left_out_share:.0%} left out" if found.left_out_share >= 0.005 else ""
        self.set_title(f"Usable tissue: {usable}{left_out}")
        self.areas.show_rows(
            [[f"Left out: {name}", found.area_text(area)] for name, area in found.left_out_px.items()]
        )
        self.light.say(found.light.sentence)
