"""Step 4: make heatmaps, choose how they look, and save them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QWidget

from napari_cfm.base.progress import Progress, portion
from napari_cfm.widgets.cells.model_choice import ModelChoice, classifiers_in_use, lacks_classifier
from napari_cfm.widgets.cells.stale_note import StaleNote, heatmap_changes
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, column, listen, row
from napari_cfm.widgets.heatmaps.cache_box import CacheBox
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.heatmaps.mapper import Mapper
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.regions.fields import AreaField
from napari_cfm.widgets.regions.state import IN_VIEW
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

if TYPE_CHECKING:
    from napari_cfm.heatmaps.heatmap import Heatmap
    from napari_cfm.slides.slide import Slide


class HeatmapStep(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._regions = session, session.service(Regions)
        self._layers, self._mapper = session.service(HeatmapLayers), session.service(Mapper)
        self.state = state = self._layers.state
        self.subject, self.model, self.area = Form(state, "marker"), ModelChoice(session), AreaField(session)
        self.make_button = Button("Make heatmaps", self._make, primary=True)
        self.bar, self.remark = JobBar(session), Label(tone="info")
        self.stale = StaleNote(
            session, "The heatmap is", lambda: heatmap_changes(session), self._repeat, self.bar
        )
        self.look = Form(state, "shown", "opacity", "as_in_paper")
        self._save_buttons = [
            Button("Save heatmaps…", self._save_heatmaps, "As OME-TIFF, which QuPath and Fiji open."),
            Button(
                "Save picture…", self._save_picture, "The shown heatmaps on the grey image, as PNG or SVG."
            ),
        ]
        self._saving = JobBar(session)
        hint = Label("H hides all overlays, and shows them again.", "hint")
        self._results = column(self.stale, self.look, hint, row(*self._save_buttons), self._saving)
        self.cache = CacheBox(session)
        self.more = Fold("More settings", column(Form(state, "colours", "scale"), self.cache))
        making = self.subject, self.model, self.area, self.make_button, self.bar, self.remark
        column(*making, self._results, self.more, on=self)

        self.more.toggled.connect(self.cache.refresh)
        for signal in (
            session.slide_changed,
            session.models_changed,
            self._regions.changed,
            state.events.marker,
        ):
            listen(self, signal, self._refresh)
        listen(self, session.slide_changed, self._forget_remark)
        listen(self, self._layers.changed, self._refresh_results)
        listen(self, self._mapper.remarked, self.remark.say)
        self._refresh()
        self._refresh_results()

    def _make(self) -> None:
        session, regions = self._session, self._regions
        models = (
            [session.marker_models[self.state.marker]] if self.state.marker else classifiers_in_use(session)
        )
        polygons, is_view = regions.polygons(), regions.state.area == IN_VIEW
        if is_view and not any(each.is_excluded for each in regions.regions):
            self._mapper.map(models, self.bar, window=session.visible_window(), is_quiet=True)
        else:
            self._mapper.map(models, self.bar, regions=polygons, is_quiet=True)

    def _repeat(self) -> None:
        for target in self._layers.shown:
            self.state.marker = target if target in self._session.marker_models else ""
            self._session.service(Results).forget_heatmap(target)
        self._make()

    def _forget_remark(self) -> None:
        self.remark.say("")

    def _refresh(self) -> None:
        markers = self._session.marker_models
        self.subject.offer("marker", {"The cell classes": ""} | {f"Marker: {name}": name for name in markers})
        self.subject.setVisible(bool(markers))
        self.model.setVisible(not self.state.marker)
        lacking = None if self.state.marker else lacks_classifier(self._session)
        self.make_button.wait_for(self._regions.waits_for() or lacking)

    def _refresh_results(self) -> None:
        targets = self._layers.targets
        self._results.setVisible(bool(targets))
        self.look["shown"].offer({target: target for target in targets} | {"(no heatmap)": None})
        self.look.follow()
        for button in self._save_buttons:
            button.wait_for(None if self._session.heatmaps else "No heatmap is finished yet.", quietly=True)

    def _save_heatmaps(self) -> None:
        from napari_cfm.heatmaps.files import heatmap_name, write_heatmap

        slide = self._session.slide
        if slide is None or (folder := dialogs.folder("Save the heatmaps in")) is None:
            return
        files = {
            folder / heatmap_name(slide.name, name): each for name, each in self._session.heatmaps.items()
        }
        there = [path.name for path in files if path.exists()]
        if there and not dialogs.confirm(f"Replace {', '.join(there)}?", "Replace"):
            return

        def work(progress: Progress) -> str:
            for done, (path, heatmap) in enumerate(files.items()):
                write_heatmap(path, heatmap, portion(progress, done / len(files), (done + 1) / len(files)))
            return f"Saved {', '.join(path.name for path in files)}."

        self._saving.run("Saving", work, self.remark.say, for_image=False)

    def _save_picture(self) -> None:
        from napari_cfm.slides.open import image_stem

        slide, heatmaps, colours = self._session.slide, self._session.heatmaps, self.state.colours
        if slide is None:
            return
        chosen = [heatmaps[name] for name in self._layers.shown if name in heatmaps] or list(
            heatmaps.values()
        )
        if path := dialogs.save_file(
            "Save the picture", f"{image_stem(slide.name)}.png", "Pictures (*.png *.svg)"
        ):
            self._saving.run(
                "Saving",
                lambda _: _save_overlays(path, slide, chosen, colours),
                self.remark.say,
                for_image=False,
            )


def _save_overlays(path: Path, slide: Slide, heatmaps: list[Heatmap], colours: str) -> str:
    from napari_cfm.renderings.pictures import heatmap_rendering, slide_rendering
    from napari_cfm.report.case import picture_of
    from napari_cfm.report.figures import pictures_figure, save_figure

    slide.build_overview()
    shown = [slide_rendering(slide), *(heatmap_rendering(slide, each, colours) for each in heatmaps)]
    save_figure(pictures_figure([picture_of(each, slide.mpp) for each in shown]), path)
    return f"Saved {path.name}."
