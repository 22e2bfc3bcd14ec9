"""Spots or an IHC section on the open image: to look at, to check the shown heatmap against, and
to learn from.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import Qt
from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QCompleter

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.base.table_writing import write_table
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.project.cases import Case
from napari_cfm.renderings.pictures import heatmap_rendering
from napari_cfm.report.figures import save_figure
from napari_cfm.report.spot_figures import agreement_figure, draw_agreement
from napari_cfm.results.kinds import CHECK
from napari_cfm.results.stamps import out_of_date
from napari_cfm.slides.folders import images_in
from napari_cfm.spots.checking import Agreement, check_heatmap
from napari_cfm.spots.learning import GeneRanking, rank_genes, train_from_measurements
from napari_cfm.spots.markers import marker_of, name_marker
from napari_cfm.spots.picture import spots_rendering
from napari_cfm.spots.sampling import ihc_spots
from napari_cfm.spots.sections import MeasuredCase, measured_cases
from napari_cfm.spots.spots import Spots
from napari_cfm.widgets.cohort.state import MeasurementState
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Label, Pane, TextTable, column, listen, reveal, row
from napari_cfm.widgets.common.plot import Plot
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import TABLES, save_as
from napari_cfm.widgets.controllers.sections import Sections
from napari_cfm.widgets.controllers.spots import OpenSpots
from napari_cfm.widgets.controllers.views import Views

if TYPE_CHECKING:
    from napari_cfm.sections.pairing import Pairing

_FILES = "Spots (*.csv *.tsv *.txt *.gz *.xlsx *.h5ad *.h5);;All files (*)"
_GENE_COLUMNS = [
    Column("gene", "Gene"),
    Column("r", "r", 50, "{:.2f}", "The correlation on held-out spots."),
    Column("r_colour", "Colour", 56, "{:.2f}", "The same from mean colour alone."),
    Column("r_cancer", "Cancer", 58, "{:.2f}", "The same from the cancer heatmap alone."),
    Column("q", "q", 62, "{:.2g}", "The false discovery rate at which this row would count."),
]


class MeasurementBox(Pane):
    trained = QtSignal(object)

    def __init__(
        self, results: Results, spots: OpenSpots, heatmaps: HeatmapLayers, views: Views, sections: Sections
    ) -> None:
        super().__init__()
        self._session = session = results.session
        self._sections = sections
        self._results, self._spots, self._heatmaps, self._views = results, spots, heatmaps, views
        self._overlay, self._runner = Overlay(session, "spots"), Runner(session, writes=True)
        self.agreement: Agreement | None = None
        self.ranking: GeneRanking | None = None
        self._drawn: object = None
        self._named: object = None
        self._listed: Spots | None = None
        self.state = MeasurementState()
        self.form, self.about, self.problem = Form(self.state), Label(tone="hint"), Label(tone="warning")
        files = row(
            Button(
                "Open spots…",
                self._open,
                "A table, an h5ad file, or any file of a Space Ranger folder's counts or positions.",
            ),
            Button("With counts…", self._open_with_counts, "Positions and counts in two tables."),
        )
        self.check_button = Button("Check the shown heatmap against it", self._check)
        self.verdict, self.figures, self._plot = Label(), TextTable(), Plot()
        self._checked = column(self.verdict, self.figures, self._plot, Button("Save plot…", self._save_plot))
        self.learn_button = Button(
            "Learn it",
            self._learn,
            "From all images of the project that have spots, or a section of this marker.",
            primary=True,
        )
        self.pair_button = Button(
            "Pair with a folder of IHC…",
            self._pair,
            "Finds the section of each image that has none by its tissue, as for a microarray's cores.",
        )
        self.rank_button = Button("Rank all genes", self._rank, "By how well the images predict them.")
        self.ranked, self.genes = Label(), ResultsTable(_GENE_COLUMNS, 6)
        self._ranking = column(self.ranked, self.genes, Button("Export genes…", self._export_genes))
        actions = row(self.learn_button, self.rank_button, self.pair_button), self.check_button
        column(
            Label("Measured on the section", "heading"),
            files,
            self.about,
            self.form,
            self.problem,
            *actions,
            self._checked,
            self._ranking,
            on=self,
        )
        self._ranking.hide()
        self.genes.chosen.connect(lambda at: self.ranking and spots.choose(self.ranking.frame["gene"][at]))
        self.form["genes"].changed.disconnect()  # a half-typed name is no mistake
        self.form["genes"].native.editingFinished.connect(lambda: spots.choose(self.form["genes"].value))
        self.form["marker"].native.editingFinished.connect(lambda: session.attempt(self._name_marker))
        self.form.edited.connect(self.refresh)
        self.follow(
            results.changed,
            spots.changed,
            heatmaps.changed,
            self._runner.busy_changed,
            session.overlays.stage_changed,
        )
        listen(self, session.project_changed, lambda: self._ranking.hide())
        listen(self, session.slide_changed, self._choose_source)

    def showEvent(self, event: Any) -> None:
        self._spots.wake()
        self._choose_source()
        self.refresh()

    def _choose_source(self) -> None:
        self._drawn = None
        if (image := self._results.image) is not None and (
            image.record.spots[0] or "ihc" in image.record.sections
        ):
            self.state.source = "spots" if image.record.spots[0] else "ihc"

    def _show_marker(self) -> None:
        project, image = self._session.project, self._results.workspace.image
        if project is not None and image is not None:
            section = id(project), image, project.linked_file("ihc", image)
            if section != self._named:
                self._named, self.state.marker = section, marker_of(project, image)

    def _name_marker(self) -> None:
        project, image = self._session.project, self._results.workspace.image
        if project is not None and image is not None and not project.read_only:
            name_marker(project, image, self.state.marker)

    def _open(self) -> None:
        if path := dialogs.open_file("Choose the spots", _FILES):
            self.state.source = "spots"
            self._spots.read(path, None)

    def _open_with_counts(self) -> None:
        if (path := dialogs.open_file("Choose the spots' positions", _FILES)) and (
            counts := dialogs.open_file("Choose their counts", _FILES)
        ):
            self.state.source = "spots"
            self._spots.read(path, counts)

    def _shown(self) -> Heatmap | None:
        return self._session.heatmaps.get(self._heatmaps.last_chosen or "")

    def refresh(self) -> None:
        state, spots, is_ihc = self.state, self._spots.spots, self.state.source == "ihc"
        state.genes = self._spots.genes
        self._show_marker()
        self.about.say(
            " ".join([f"{spots.source}: {len(spots):,} spots, {len(spots.names):,} genes.", *spots.notes])
            if spots
            else ""
        )
        if spots is not None and spots is not self._listed:
            self._listed, completer = spots, QCompleter(sorted(spots.names), self.form["genes"].native)
            completer.setCaseSensitivity(Qt.CaseSensitivity.CaseInsensitive)
            completer.activated.connect(self._spots.choose)
            self.form["genes"].native.setCompleter(completer)
        self.form.show_fields(
            genes=not is_ihc, marker=is_ihc, is_beside=bool(spots and self._shown() and not is_ihc)
        )
        lacks = (
            "Open the image's spots first."
            if not is_ihc and spots is None
            else None
            if self._shown()
            else "Show a heatmap first."
        )
        busy = "Wait for what is running, or cancel it." if self._runner.busy else None
        self.check_button.wait_for(lacks or busy, quietly=True)
        for button in (self.learn_button, self.rank_button, self.pair_button):
            button.wait_for(busy, quietly=True)
        self.rank_button.setVisible(not is_ihc)
        self.pair_button.setVisible(is_ihc)
        self._draw(None if is_ihc else spots)
        self._show_agreement()

    def _draw(self, spots: Spots | None) -> None:
        slide, heatmap = self._session.slide, self._shown() if self.state.is_beside else None
        colours = self._heatmaps.colours_of(heatmap.target) if heatmap else "paper"
        if (
            wanted := (id(spots), self._spots.genes, id(heatmap), colours, self._session.overlays.stage)
        ) == self._drawn:
            return
        self._drawn, overlay, panes = wanted, None, []
        self.problem.say("")
        try:
            if spots is not None and slide is not None and (genes := self._spots.chosen()):
                overlay = spots_rendering(slide, spots, genes)
                if heatmap is not None:
                    panes = [
                        heatmap_rendering(slide, heatmap, colours),
                        spots_rendering(slide, spots, genes, colours, on_grey=True),
                    ]
        except CfmError as error:
            self.problem.say(str(error))
        self._overlay.show(overlay)
        self._views.show_given(panes)

    def _check(self) -> None:
        image, heatmap, spots, genes = (
            self._results.require(),
            self._shown(),
            self._spots.spots,
            self._spots.genes,
        )
        assert heatmap is not None
        if heatmap is not image.heatmaps.get(heatmap.target):
            raise CfmError("The project does not keep this heatmap's model. Keep it or load it first.")
        if changes := image.heatmap_changes(heatmap.target):
            raise CfmError(f"{out_of_date('The heatmap is', changes)} Make it again first.")
        if (is_ihc := self.state.source == "ihc") and "ihc" not in image.record.sections:
            raise CfmError("Open an IHC section first, above.")

        def work(progress: Progress) -> None:
            section = image.section("ihc", portion(progress, 0, 0.3)) if is_ihc else None
            measured = ihc_spots(section, image.slide, portion(progress, 0.3, 0.4)) if section else spots
            assert measured is not None
            image.keep(
                CHECK,
                check_heatmap(
                    heatmap, image.slide, measured, "" if is_ihc else genes, portion(progress, 0.4, 1)
                ),
            )

        self._runner.run("Checking", work, lambda _: reveal(self._checked))

    def _show_agreement(self) -> None:
        image = self._results.image
        before, self.agreement = self.agreement, image.kept(CHECK) if image else None
        self._checked.setVisible(self.agreement is not None)
        if image is None or (agreement := self.agreement) is None:
            return
        stale = out_of_date("This check is", image.changes(CHECK))
        doubts = [note for note in agreement.notes if note not in self.about.text()]
        self.verdict.say(
            " ".join(filter(None, [stale, agreement.sentence, *doubts])),
            "warning" if stale or agreement.caveat or doubts else "info",
        )
        if agreement is not before:
            self.figures.show_rows(agreement.rows())
            draw_agreement(self._plot.figure, agreement)
            self._plot.draw_idle()

    def _save_plot(self) -> None:
        if (agreement := self.agreement) is not None:
            save_as(
                self._session,
                "check.png",
                "Figures (*.png *.svg)",
                lambda path, _: save_figure(agreement_figure(agreement), path),
            )

    def _pair(self) -> None:
        project = self._results.workspace.project()
        lacking = [each.id for each in project.images if project.linked_file("ihc", each.id) is None]
        if not lacking:
            raise CfmError("No image lacks an IHC section. Add H&E images first, under Images.")
        if (folder := dialogs.folder("Choose the folder of IHC sections")) is None:
            return
        cases = [project.case(each) for each in lacking]

        def work(progress: Progress) -> Pairing:
            from napari_cfm.sections.pairing import pair_up

            return pair_up(cases, [Case(image=path) for path in images_in(folder)], progress)

        def done(pairing: Pairing) -> None:
            if self._session.project is project:
                kept = {each.id for each in project.images}
                found = {lacking[at]: path for at, path in pairing.partners.items() if lacking[at] in kept}
                self._sections.link(found)
                self._session.notify(pairing.sentence, "warning" if pairing.notes else "info")

        self._runner.run("Pairing", work, done, for_image=False)

    def _cases(self) -> list[MeasuredCase]:
        return measured_cases(self._results.workspace.project(), self.state.source == "ihc")

    def _learn(self) -> None:
        self._name_marker()
        cases, target = self._cases(), self.state.marker if self.state.source == "ihc" else self._spots.genes
        self._runner.run(
            "Learning", partial(train_from_measurements, cases, target), self.trained.emit, for_image=False
        )

    def _rank(self) -> None:
        def done(ranking: GeneRanking) -> None:
            self.ranking = ranking
            self.ranked.say(ranking.summary())
            self.genes.show_frame(ranking.frame)
            self._ranking.show()
            reveal(self._ranking)

        self._runner.run("Ranking", partial(rank_genes, self._cases()), done, for_image=False)

    def _export_genes(self) -> None:
        if (ranking := self.ranking) is not None:
            save_as(self._session, "genes.xlsx", TABLES, lambda path, _: write_table(path, ranking.frame))
