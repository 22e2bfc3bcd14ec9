"""Random edits to a small project, and the test that every way of reading it gives the same figures."""

import random
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from napari_cfm.annotations.regions import outline_of
from napari_cfm.base.geometry import Window
from napari_cfm.base.table_writing import write_rows, write_table
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.models.store import load_model
from napari_cfm.models.training import train
from napari_cfm.project.cases import Case
from napari_cfm.quadrats.comparison import QuadratSize
from napari_cfm.report.case import case_chapters
from napari_cfm.report.cohort import cases_chapters
from napari_cfm.report.document import ReportTable
from napari_cfm.report.findings import Findings
from napari_cfm.results.analysing import bring_up_to_date
from napari_cfm.results.kinds import CHECK
from napari_cfm.results.store import ResultStore
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.scores.grades import GRADE_NAMES
from napari_cfm.sections.saved import SavedSection, SectionSettings
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.checking import check_heatmap
from napari_cfm.spots.reading import read_spots

SHAPE = 200, 240
HE, FIELDS = "he.ome.tif", ("ki67 a.ome.tif", "ki67 b.ome.tif")


@cache
def piece(seed):
    return make_tissue(SHAPE, seed, lymphocytes=0.3, marker=0.8)


@cache
def every_kind():
    """One of every kind."""
    he, ihc = (Slide.from_array(each, 0.5) for each in (piece(1).he(), piece(2).ihc("ki67")))
    stored = Path(__file__).parents[1] / "models" / "models-v2"
    large = make_tissue((408, 408), 4, lymphocytes=0.3)
    few = Case(slide=he, cells=piece(1).cells[::4])
    return [
        train([few], validate=False),
        train([Case(slide=he, cells=piece(1).cells[1::5])], validate=False),
        train([Case(slide=ihc.with_options(modality="hdab"), cells=piece(2).cells[::3])], validate=False),
        load_model(stored / "spots.cfm"),
        train(
            [Case(slide=Slide.from_array(large.he(), 0.5), cells=large.cells, complete=True)],
            method="learnt",
            validate=False,
        ),
    ]


def make_files(folder):
    write_image(folder / HE, piece(1).he())
    for name, seed in zip(FIELDS, (2, 3), strict=True):
        write_image(folder / name, piece(seed).ihc("ki67"))
    write_image(folder / "marker.ome.tif", np.rot90(piece(1).ihc("marker")))
    write_image(folder / "keratin.ome.tif", piece(1).ihc("cytokeratin"))
    places = np.argwhere(np.ones((8, 10))) * 22 + 20
    for seed in (0, 1):
        values = np.random.default_rng(seed).poisson(20, (len(places), 2))
        write_rows(
            folder / f"spots{seed}.csv", ["x", "y", "A", "B"], np.hstack([places[:, ::-1], values]).tolist()
        )


def fill(study, files):
    study.add_image(files / HE, patient="1")
    for name in FIELDS:
        study.add_image(files / name, patient="2")


class Editor:
    """Each method is one kind of edit."""

    def __init__(self, study, files, seed):
        self.study, self.files, self.random = study, files, random.Random(seed)

    def edit(self):
        name = self.random.choice([name for name in vars(Editor) if name[0] != "_" and name != "edit"])
        getattr(self, name)(self.random.choice(self.study.project.images).id)
        return name

    def _place(self, image):
        found = self.study.results(image).found
        return self.random.choice(
            list(found.nuclei.positions if found and len(found.nuclei) else np.array([(90.0, 90.0)]))
        )

    def _box(self):
        top, left = self.random.randrange(120), self.random.randrange(150)
        return outline_of(
            Window(top, left, top + self.random.randrange(40, 110), left + self.random.randrange(40, 120))
        )

    def mark(self, image):
        places = [self._place(image) for _ in range(4)]
        self.study.project.add_cells(
            places, self.random.choice(["cancer", "lymphocyte", "endothelium"]), image=image
        )

    def reject(self, image):
        self.study.project.reject_cell(self._place(image), image)

    def regrade(self, image):
        self.study.project.regrade_cell(self._place(image), self.random.randint(-1, 3), image)

    def mark_fully(self, image):
        self.study.project.add_region(self._box(), image)

    def region(self, image):
        self.study.project.add_named_regions([("Part", self._box())], self.random.random() < 0.4, image)

    def model(self, image):
        self.study.add_model(self.random.choice(every_kind()))

    def starter(self, image):
        self.study.change_recipe(cell_models={"he": "starter", "hdab": "starter"})

    def thresholds(self, image):
        changes = self.random.choice(
            [{"thresholds": (0.3, 0.5, 0.7)}, {"thresholds": None}, {"compartment": "cytoplasm"}]
        )
        self.study.depart(image, **changes) if self.random.random() < 0.4 else self.study.change_recipe(
            **changes
        )

    def counted(self, image):
        self.study.change_recipe(counted=self.random.choice([None, "all", "tumour", "tumour area"]))

    def organ(self, image):
        self.study.change_recipe(organ=self.random.choice(["breast", "colon", "spleen"]))

    def pixel_size(self, image):
        self.study.project.set_options([image], mpp=self.random.choice([0.45, 0.5, 0.55]))

    def section(self, _):
        image = self.study.results(HE)
        saved = SavedSection(
            self.files / self.random.choice(["marker.ome.tif", "keratin.ome.tif"]),
            SectionSettings(non_rigid=self.random.random() < 0.5),
        )
        self.study.set_section(image.record.id, "ihc", saved.open(image.slide), saved.settings)

    def spots(self, _):
        image = self.study.results(HE)
        self.study.project.link_file(
            "spots", path := self.files / f"spots{self.random.randrange(2)}.csv", image.record.id
        )
        if image.kept(CHECK) is None and "cancer" in image.heatmaps and not image.heatmap_changes("cancer"):
            self.study.results(HE).keep(
                CHECK,
                check_heatmap(image.heatmaps["cancer"], image.slide, read_spots(path, image.slide), "A"),
            )

    def undo(self, _):
        if not (self.study.project.undo_title or "image").endswith("image"):
            self.study.project.undo()

    def analyse(self, image):
        self.study.results(image).analyse()


def values(figures):
    return {each.name: each.value for each in figures}


def assert_one_source(study, folder, with_reports):
    """Every reading agrees, and each figure is what a fresh start gives, or is marked as out of date."""
    frame = study.table(analyse=False)
    write_table(folder / "table.csv", frame)
    exported = pd.read_csv(folder / "table.csv", encoding="utf-8-sig")
    for image in study.all_results():
        fresh = replace(image, store=ResultStore())
        bring_up_to_date(fresh, models=())
        for region in ("Whole image", *(each.name for each in image.record.regions if not each.is_excluded)):
            figures, anew = image.row(region).figures, values(replace(fresh).row(region).figures)
            for table in (frame, exported):
                if figures:
                    [row] = table[(table["Image"] == image.name) & (table["Region"] == region)].to_dict(
                        "records"
                    )
                    for each in figures:
                        assert row[each.measure.heading] == pytest.approx(
                            np.nan if each.value is None else each.value, nan_ok=True
                        )
                        assert each.source in row["Made by"] and each.out_of_date in str(row["Notes"])
            assert {
                each.name: anew.get(each.name, "gone") for each in figures if not each.out_of_date
            } == pytest.approx(values(each for each in figures if not each.out_of_date))
        if (kept := image.kept(CHECK)) is not None and image.is_current(CHECK):
            spots = read_spots(image.record.spots[0], image.slide)
            assert check_heatmap(
                compute_heatmaps(image.model_of("cancer"), image.slide)["cancer"], image.slide, spots, "A"
            ).r == pytest.approx(kept.r, abs=0.01)
        if image.found is not None:
            _assert_cells_file(image, folder)
            found = Findings(image)
            assert values(found.whole.figures) == values(image.figures().values())
            if with_reports:
                found.complete()
                tables = [
                    block
                    for each in case_chapters(found)
                    for block in each.blocks
                    if isinstance(block, ReportTable)
                ]
                reported = {
                    row[0]: row[1]
                    for each in tables
                    if each.name in ("cells", "scores", "tumour areas")
                    for row in each.full[1]
                }
                assert reported == values(image.figures().values())
    if with_reports:
        chapters, failures = cases_chapters(study.all_results(), 3, QuadratSize())
        [(header, rows)] = [
            block.full for block in chapters[0].blocks if getattr(block, "name", "") == "figures"
        ]
        assert not failures
        pd.testing.assert_frame_equal(
            pd.DataFrame(rows, columns=header).astype(study.table().dtypes), study.table()
        )


def _assert_cells_file(image, folder):
    figures = values(image.figures().values())
    image.write_cells(folder / "cells.csv")
    counts = pd.read_csv(folder / "cells.csv")["class"].value_counts()
    if image.slide.is_ihc and "Scored cells" in figures:
        assert [counts.get(name, 0) for name in GRADE_NAMES] == [
            figures[f"Scored cells: {name}"] for name in GRADE_NAMES
        ]
    else:
        assert (
            all(figures[f"Count: {name}"] == count for name, count in counts.items())
            and counts.sum() == figures["Count: all cells"]
        )
