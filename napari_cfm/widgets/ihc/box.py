"""An IHC section beside the heatmaps."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QWidget

from napari_cfm.base.errors import CfmError
from napari_cfm.renderings.composites import CHANNEL_COLOURS
from napari_cfm.sections.saved import ROLES, Role
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, accordion, column, listen, row
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.sections import Sections
from napari_cfm.widgets.controllers.views import Views
from napari_cfm.widgets.ihc.landmarks import Landmarks
from napari_cfm.widgets.ihc.state import IhcViewState

_TONES = {"good": "info", "fair": "warning", "landmarks": "warning", "failed": "error"}
_PREVIEW_DELAY_MS = 30


class SectionBox(QWidget):
    def __init__(
        self, sections: Sections, views: Views, heatmaps: HeatmapLayers, landmarks: Landmarks
    ) -> None:
        super().__init__()
        self._session = sections.session
        self.sections, self.views, self._heatmaps, self.state = sections, views, heatmaps, IhcViewState()
        tip = "A neighbouring section of the same block. It is aligned for you."
        self._open = Button("Open IHC section…", lambda: self._choose("ihc"), tip, primary=True)
        self.fit, self.problem = Label(), Label(tone="warning")
        self.form = Form(self.state, "role", "view", "amount", "marker")
        self.channels = QListWidget()
        self.channels.setMaximumHeight(110)
        self._compare = Button(
            "Lay out the paper's comparison",
            lambda: self.views.set(view="comparison"),
            "H&E, cancer, lymphocytes, the marker's heatmap and the IHC, with linked pan and zoom.",
        )
        self.stains, self.landmarks = (
            Form(self.state, "look", "threshold", "estimate_stains"),
            landmarks,
        )
        self.stain_box = Fold("Stains", self.stains)
        self.alignment_box = Fold(
            "Correct the alignment", column(fitting := Form(self.state, "non_rigid", "mpp"), self.landmarks)
        )
        keratin = Button(
            "Add cytokeratin…",
            lambda: self._choose("cytokeratin"),
            "It shows where the cancer is, in the measured composite and the Quadrat test.",
        )
        self._more = row(keratin, Button("Remove section", self._remove_section))
        top = self._open, self.fit, self.form, self.channels, self.problem, self._compare
        column(*top, accordion(self.stain_box, self.alignment_box), self._more, on=self)

        self._preview = QTimer(self)
        self._preview.setSingleShot(True)
        self._preview.timeout.connect(self._preview_threshold)
        for each in (self.form, self.stains, fitting):
            each.edited.connect(self._setting_changed)
        self.channels.itemChanged.connect(self._choose_channels)
        for signal in (self.views.changed, heatmaps.changed):
            listen(self, signal, self._refresh)
        listen(self, self.sections.changed, self._offer_landmarks)
        self._refresh()

    def showEvent(self, event: Any) -> None:
        self.sections.wake()

    def _choose(self, role: Role) -> None:
        if path := dialogs.open_image(
            "Open the IHC section" if role == "ihc" else "Open the cytokeratin section"
        ):
            self.sections.open(path, role)

    def _remove_section(self) -> None:
        question = "Remove this section? Its landmark pairs go with it."
        if not self.landmarks.pairs or dialogs.confirm(question, "Remove"):
            self.sections.remove(self.views.role)

    def _setting_changed(self, name: str, value: Any) -> None:
        views = self.views
        try:
            if name == "amount":
                views.set_amount(value / 1000)
            elif name == "look":
                views.set(look=value, view=views.view if views.view in ("swipe", "blend") else "side")
            elif name in ("role", "view", "marker"):
                views.set(**{"chosen_marker" if name == "marker" else name: value})
            elif name == "threshold":
                if not self._preview.isActive():
                    self._preview.start(_PREVIEW_DELAY_MS)
            elif views.section is not None:
                self.sections.change(views.role, **{name: (value or None) if name == "mpp" else value})
                if name == "non_rigid":
                    self.sections.align(views.role)
        except CfmError as error:
            self._refresh()
            self.problem.say(str(error))

    def _preview_threshold(self) -> None:
        if self.views.section is not None:
            if self.views.view != "fluorescence":
                self.views.look = "positive"
                self.views.view = self.views.view if self.views.view in ("swipe", "blend") else "side"
            self.sections.change(self.views.role, threshold=round(self.state.threshold, 2))

    def _choose_channels(self) -> None:
        items = (self.channels.item(index) for index in range(self.channels.count()))
        ticked = [item.text() for item in items if item and item.checkState() == Qt.CheckState.Checked]
        is_too_many = len(ticked) > len(CHANNEL_COLOURS)
        self.views.set(chosen_channels=self.views.channels if is_too_many else ticked)
        if is_too_many:
            self.problem.say(f"At most {len(CHANNEL_COLOURS)} colours can be told apart. Untick one first.")

    def _offer_landmarks(self) -> None:
        if any(section.alignment.failed for section in self.sections.by_role.values()):
            self.alignment_box.set_open(True)

    def _refresh(self) -> None:
        session, views, section, state = self._session, self.views, self.views.section, self.state
        self._open.wait_for(None if session.slide else "Open the H&E image first.")
        self._compare.wait_for(
            views.lacks("comparison") if session.slide else "Open an image first.", quietly=True
        )
        is_stale = bool(self._heatmaps.stale and views.panes)
        self.problem.say(
            "These heatmaps are out of date. Map the slide again, under Analyse, Heatmaps." * is_stale
        )
        state.view = view = "off" if views.lacks(views.view) else views.view
        state.role, state.marker, state.look = views.role, views.marker, views.look
        self.form.offer("role", {ROLES[role]: role for role in self.sections.by_role})
        self.form.offer(
            "marker", ({} if views.marker else {"(none)": None}) | {name: name for name in session.heatmaps}
        )
        if section is not None:
            settings = self.sections.settings[views.role]
            state.estimate_stains, state.non_rigid, state.mpp = (
                settings.estimate_stains,
                settings.non_rigid,
                settings.mpp or 0.0,
            )
            if not self._preview.isActive():
                state.threshold = settings.threshold
        self.form.show_fields(
            role=len(self.sections.by_role) > 1,
            amount=view in ("swipe", "blend"),
            marker=view in ("comparison", "fluorescence"),
        )
        self._list_channels()
        self.channels.setVisible(view == "channels")
        for part in (self.stain_box, self.alignment_box, self._more):
            part.setVisible(section is not None)
        if section is None or session.slide is None:
            self.fit.say("")
        else:
            sentence = section.alignment.sentence(session.slide.mpp)
            self.fit.say(f"{section.slide.name}\n{sentence}", _TONES[section.alignment.quality])

    def _list_channels(self) -> None:
        targets = list(self._session.heatmaps)
        self.channels.blockSignals(True)
        items: list[Any] = [self.channels.item(index) for index in range(self.channels.count())]
        if [item.text() for item in items] != targets:
            self.channels.clear()
            items = [QListWidgetItem(target, self.channels) for target in targets]
        for item in items:
            item.setCheckState(
                Qt.CheckState.Checked if item.text() in self.views.channels else Qt.CheckState.Unchecked
            )
        self.channels.blockSignals(False)
