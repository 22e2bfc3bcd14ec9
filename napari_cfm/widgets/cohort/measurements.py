"""In step 5: spots or an IHC section on the open image, to look at, to check a heatmap
against, and to learn from.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCompleter, QWidget

from napari_cfm.results.stamps import Stamp, out_of_date
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.widgets.cells.stale_note import StaleNote, check_changes, heatmap_changes
from napari_cfm.widgets.cohort.state import MeasurementState
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.parts import Button, Label, TextTable, column, listen, reveal, row
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.ihc.views import Views
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.spots.checking import Agreement
    from napari_cfm.spots.learning import GeneRanking
    from napari_cfm.spots.sections import MeasuredCase
    from napari_cfm.spots.spots import Spots

_FILES = "Spots (*.csv *.tsv *.txt *.gz *.xlsx *.h5ad *.h5);;All files (*)"
_GENE = "gene"  # in the image's data


class MeasurementBox(QWidget):
    def __init__(self, session: Session, on_trained: Callable[[Model], object]) -> None:
        super().__init__()
        self._session, self._on_trained = session, on_trained
        self._workspace, self._overlay = session.service(Workspace), Overlay(session, "spots")
        self.spots: Spots | None = None
        self._results = session.service(Results)
        self.ranking: GeneRanking | None = None
        self._is_restored = False
        self._plot: Any = None
        self.state = state = MeasurementState()
        self.form, self.bar = Form(state), JobBar(session)
        self.about, self.problem = Label(tone="hint"), Label(tone="warning")
        tooltip = "A table, an h5ad file, or any file of a Space Ranger folder's counts or positions."
        self._files = row(
            Button("Open spots…", self._open, tooltip),
            Button("With counts…", self._open_with_counts, "Positions and counts in two tables."),
        )
        self.check_button = Button("Check the heatmap against it", self._check)
        self.verdict, self.figures, self._plot_holder = Label(), TextTable(), column()
        self.stale = StaleNote(session, "The check is", lambda: check_changes(session), self._check, self.bar)
        self._checked = column(
            self.stale, self.verdict, self.figures, self._plot_holder, Button("Save plot…", self._save_plot)
        )
        self.learn_button = Button(
            "Learn it", self._learn, "From all images of the project that have one.", primary=True
        )
        self.rank_button = Button("Rank all genes", self._rank, "By how well the images predict them.")
        self.ranked = Label()
        self.genes = ResultsTable(
            [
                Column("gene", "Gene"),
                Column("r", "r", 50, "{:.2f}", "The correlation on held-out spots."),
                Column("r_colour", "Colour", 56, "{:.2f}", "The same from mean colour alone."),
                Column("q", "q", 62, "{:.2g}", "The false discovery rate at which this row would count."),
            ],
            6,
        )
        self._ranking = column(self.ranked, self.genes, Button("Export genes…", self._export_genes))
        actions = self.check_button, row(self.learn_button, self.rank_button), self.bar
        column(
            self._files, self.about, self.form, self.problem, *actions, self._checked, self._ranking, on=self
        )
        self._ranking.hide()
        self.genes.chosen.connect(self._gene_chosen)
        self.form["genes"].changed.disconnect()  # a half-typed name is no mistake
        self.form["genes"].native.editingFinished.connect(
            lambda: setattr(state, "genes", self.form["genes"].value)
        )
        listen(self, state.events.all, self._refresh)
        listen(self, session.heatmap_changed, self._refresh)
        listen(self, session.slide_changed, self._image_changed)
        listen(self, session.project_changed, self._forget_ranking)
        listen(self, self._results.check.changed, self._show_agreement)
        self._refresh()
        self._show_agreement()
        self.bar.busy_changed.connect(self._refresh_buttons)

    @property
    def agreement(self) -> Agreement | None:
        return self._results.check.value

    def showEvent(self, event: Any) -> None:
        self._show_agreement()
        self._restore()
        self._refresh()

    def _forget_ranking(self) -> None:
        self.ranking = None
        self._ranking.hide()

    def _image_changed(self) -> None:
        self.spots, self._is_restored = None, False
        self.about.say("")
        self._refresh()
        if self.isVisible():
            self._restore()

    def _restore(self) -> None:
        project, image = self._session.project, self._workspace.image
        if not self._is_restored and project is not None and image is not None:
            from napari_cfm.spots.sections import COUNTS, SPOTS

            self._is_restored = True
            if (path := project.linked_file(SPOTS, image)) is not None:
                self.state.genes = str(project.image_data(_GENE, image) or self.state.genes)
                self.read(path, project.linked_file(COUNTS, image))
            elif project.linked_file("ihc", image) is not None:
                self.state.source = "ihc"

    def _open(self) -> None:
        if path := dialogs.open_file("Choose the spots", _FILES):
            self.read(path, None)

    def _open_with_counts(self) -> None:
        if (path := dialogs.open_file("Choose the spots' positions", _FILES)) and (
            counts := dialogs.open_file("Choose their counts", _FILES)
        ):
            self.read(path, counts)

    def read(self, path: Path, counts: Path | None) -> None:
        from napari_cfm.spots.reading import read_spots
        from napari_cfm.spots.sections import COUNTS, SPOTS

        if (slide := self._session.slide) is None:
            raise CfmError("Open the spots' image first.")

        def done(spots: Spots) -> None:
            self.spots, field = spots, self.form["genes"].native
            self.about.say(
                " ".join([f"{spots.source}: {len(spots):,} spots, {len(spots.names):,} genes.", *spots.notes])
            )
            completer = QCompleter(sorted(spots.names), field)
            completer.setCaseSensitivity(Qt.CaseSensitivity.CaseInsensitive)
            completer.activated.connect(lambda name: setattr(self.state, "genes", name))
            field.setCompleter(completer)
            with self.state.events.blocked():
                self.state.source = "spots"
                self.state.genes = self.state.genes or spots.names[int(spots.values.sum(axis=0).argmax())]
            self.form.follow()
            self._refresh()
            if (
                (project := self._session.project) is not None
                and self._workspace.image is not None
                and not project.read_only
            ):
                project.link_file(SPOTS, path)
                project.link_file(COUNTS, counts)

        self.bar.run("Reading", lambda progress: read_spots(path, slide, counts, progress), done)

    def _refresh(self) -> None:
        session, state = self._session, self.state
        self.form.offer("heatmap", {name: name for name in session.heatmaps})
        is_ihc = state.source == "ihc"
        self.form.show_fields(
            genes=not is_ihc,
            marker=is_ihc,
            heatmap=bool(session.heatmaps),
            is_beside=bool(self.spots and session.heatmaps and not is_ihc),
        )
        lacks = None if is_ihc or self.spots else "Open the image's spots first."
        self._check_lacks = lacks or (None if session.heatmaps else "Make a heatmap first.")
        self._refresh_buttons()
        self.rank_button.setVisible(not is_ihc)
        self._draw()

    def _refresh_buttons(self) -> None:
        busy = "Wait for what is running, or cancel it." if self.bar.busy else None
        self.check_button.wait_for(self._check_lacks or busy, quietly=not self._check_lacks)
        for button in (self.learn_button, self.rank_button):
            button.wait_for(busy, quietly=True)

    def _draw(self) -> None:
        session, state, spots, genes = self._session, self.state, self.spots, []
        self.problem.say("")
        if spots is None or session.slide is None or state.source == "ihc":
            self._overlay.show(None)
            session.service(Views).show_given([])
            return
        from napari_cfm.renderings.pictures import heatmap_rendering
        from napari_cfm.spots.picture import spots_rendering
        from napari_cfm.spots.spots import genes_in

        try:
            genes = genes_in(state.genes, spots.names, spots.source)
        except CfmError as error:
            self.problem.say(str(error))
        self._overlay.show(spots_rendering(session.slide, spots, genes) if genes else None)
        panes = []
        if genes and state.is_beside and (heatmap := session.heatmaps.get(state.heatmap or "")) is not None:
            colours = session.service(HeatmapLayers).state.colours
            panes = [
                heatmap_rendering(session.slide, heatmap, colours),
                spots_rendering(session.slide, spots, genes, on_grey=True),
            ]
        session.service(Views).show_given(panes if self.isVisible() else [])
        if genes and session.project is not None and self._workspace.image is not None:
            with suppress(CfmError):  # a project that is only shown
                session.project.set_image_data(_GENE, state.genes)

    def _cases(self) -> list[MeasuredCase]:
        from napari_cfm.spots.sections import measured_cases

        project = self._session.project
        return measured_cases(project, self.state.source == "ihc") if project is not None else []

    def _check(self) -> None:
        from napari_cfm.results.store import Kept
        from napari_cfm.sections.saved import saved_section
        from napari_cfm.spots.checking import check_heatmap
        from napari_cfm.spots.sampling import ihc_spots

        session, is_ihc = self._session, self.state.source == "ihc"
        if self.state.heatmap not in session.heatmaps or not (is_ihc or self.spots):
            return self.bar.show_error("It needs a heatmap, and spots or an IHC section.")
        if changes := heatmap_changes(session, self.state.heatmap):
            return self.bar.show_error(f"{out_of_date('The heatmap is', changes)} Make it again first.")
        slide, heatmap, spots, genes = (
            session.slide,
            session.heatmaps[self.state.heatmap or ""],
            self.spots,
            self.state.genes,
        )
        assert slide is not None
        section = (
            saved_section(session.project, "ihc")
            if is_ihc and session.project and self._workspace.image is not None
            else None
        )
        if is_ihc and section is None:
            raise CfmError("Open an IHC section in step 6 first.")

        def work(progress: Progress) -> Agreement:
            measured = (
                ihc_spots(section.open(slide, portion(progress, 0, 0.3)), slide, portion(progress, 0.3, 0.4))
                if section
                else spots
            )
            assert measured is not None
            return check_heatmap(heatmap, slide, measured, "" if is_ihc else genes, portion(progress, 0.4, 1))

        def done(agreement: Agreement) -> None:
            self._results.check.keep(Kept(agreement, Stamp.of(slide, heatmap.model_identity)))
            reveal(self._checked)

        self.bar.run("Checking", work, done)

    def _show_agreement(self) -> None:
        self._checked.setVisible(self.agreement is not None)
        if (agreement := self.agreement) is None or not self.isVisible():
            return
        from napari_cfm.report.spot_figures import draw_agreement
        from napari_cfm.widgets.common.plot import Plot

        doubts = [note for note in agreement.notes if note not in self.about.text()]
        self.verdict.say(
            " ".join([agreement.sentence, *doubts]), "warning" if agreement.caveat or doubts else "info"
        )
        self.figures.show_rows(agreement.rows())
        if self._plot is None:
            self._plot = Plot()
            self._plot_holder.layout().addWidget(self._plot)  # type: ignore[union-attr]
        draw_agreement(self._plot.figure, agreement)
        self._plot.draw_idle()

    def _save_plot(self) -> None:
        from napari_cfm.report.figures import save_figure
        from napari_cfm.report.spot_figures import agreement_figure

        if self.agreement and (
            path := dialogs.save_file("Save the plot", "check.png", "Figures (*.png *.svg)")
        ):
            save_figure(agreement_figure(self.agreement), path)

    def _learn(self) -> None:
        from napari_cfm.spots.learning import train_from_measurements

        cases, target = self._cases(), self.state.marker if self.state.source == "ihc" else self.state.genes
        self.bar.run(
            "Learning",
            lambda progress: train_from_measurements(cases, target, progress),
            self._on_trained,
            for_image=False,
        )

    def _rank(self) -> None:
        from napari_cfm.spots.learning import rank_genes

        def done(ranking: GeneRanking) -> None:
            self.ranking = ranking
            self.ranked.say(ranking.summary())
            self.genes.show_frame(ranking.frame)
            self._ranking.show()
            reveal(self._ranking)

        cases = self._cases()
        self.bar.run("Ranking", lambda progress: rank_genes(cases, progress), done, for_image=False)

    def _gene_chosen(self, index: int) -> None:
        assert self.ranking is not None
        self.state.genes = self.ranking.frame["gene"][index]

    def _export_genes(self) -> None:
        from napari_cfm.base.tables import write_table

        if self.ranking and (
            path := dialogs.save_file("Export the genes", "genes.csv", "Tables (*.csv *.xlsx)")
        ):
            write_table(path, self.ranking.frame)
