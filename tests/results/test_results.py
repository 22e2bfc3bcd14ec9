"""Results that are kept with an image, the recipe, the models side by side, and the project's table."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.annotations.regions import outline_of
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.compute import HeatmapRun
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.finding import find_nuclei
from napari_cfm.results.analysing import next_step
from napari_cfm.results.figures import Figure, pooled
from napari_cfm.results.kinds import CALLS, CELLS, CHANNELS, CHECK, IHC_SCORE, QUADRATS
from napari_cfm.results.recipe import STARTER
from napari_cfm.results.recipe_files import load_recipe
from napari_cfm.results.squares import Squares
from napari_cfm.results.store import ResultStore
from napari_cfm.results.study import create_project, open_project
from napari_cfm.scores.compartments import CANCER
from napari_cfm.scores.grades import GRADE_NAMES, Grades
from napari_cfm.scores.ihc import IhcScore
from napari_cfm.scores.markers import her2_doubt
from napari_cfm.scores.measures import few_cells
from napari_cfm.sections.saved import SavedSection, SectionSettings
from napari_cfm.slides.slide import Slide
from tests.results.edits import FIELDS, HE, every_kind, fill, make_files, piece

LEFT_HALF = outline_of(Window(0, 0, 200, 120))


@pytest.fixture
def study(tmp_path):
    make_files(tmp_path)
    with create_project(tmp_path / "project") as study:
        fill(study, tmp_path)
        yield study


def value(study, image, name):
    return study.results(image).figures()[name].value


def test_a_whole_slide_is_mapped_again_for_another_organ(study, monkeypatch):
    monkeypatch.setattr(Slide, "is_whole_slide", True)
    assert next_step(study.results(HE).analyse(), WHOLE_IMAGE) is None
    study.change_recipe(organ="colon", cell_models={"he": STARTER}, heatmap_methods={"he": "cell"})
    assert next_step(study.results(HE), WHOLE_IMAGE).models == [starter_model("colon")]


def test_all_images_regions_and_patients_make_one_table_and_it_resumes(study, tmp_path, monkeypatch):
    study.add_region(HE, "Left", LEFT_HALF)
    study.add_image(tmp_path / "absent.png")
    frame = study.table()
    whole, left, patient, first, second, absent = frame.to_dict("records")
    assert list(frame)[2:4] == ["Tumour cell share (%)", "Positive (%)"] and "absent.png" in absent["Notes"]
    assert left["Tissue area (mm²)"] == pytest.approx(whole["Tissue area (mm²)"] / 2, rel=0.05)
    assert 0 < left["Count: all cells"] < whole["Count: all cells"] and first["Stain"] == "H-DAB"
    cells, negative = (first[name] + second[name] for name in ("Scored cells", "Scored cells: negative"))
    assert (patient["Image"], patient["Positive (%)"]) == (
        "Patient 2",
        pytest.approx(100 - 100 * negative / cells),
    )
    assert patient["Allred score"] > 0 and np.isnan(patient.get("Hotspot: cells", np.nan))
    monkeypatch.setattr("napari_cfm.results.analysing.Finder", None)
    monkeypatch.setattr(HeatmapRun, "fill", None)
    study.project.change_named_region("Left", is_excluded=True, image=1)
    rest = study.table().iloc[0]
    assert rest["Count: all cells"] == whole["Count: all cells"] - left["Count: all cells"]
    assert "left out (Left)" in rest["Notes"] and rest["Made by"].startswith("Starter")


def test_corrections_outlast_a_new_search_and_a_fully_marked_image_counts_its_marks(study):
    before = study.results(HE).analyse()
    first, second = before.nuclei.cells.of("cancer")[:2]
    study.project.reject_cell(first, 1)
    study.project.add_cells([second + 1], "endothelium", image=1)
    before.store.forget(CELLS)
    study.results(HE).analyse()
    assert value(study, HE, "Count: cancer") == before.figures()["Count: cancer"].value - 2
    study.project.add_cells(piece(1).cells.of("cancer")[:18], "cancer", image=1)
    study.project.update_image(1, complete=True)
    assert (value(study, HE, "Count: cancer"), value(study, HE, "Count: lymphocyte")) == (18, 0)


def test_one_recipe_serves_all_fields_and_a_departure_is_named(study):
    study.change_recipe(marker="ki-67", thresholds=(0.25, 0.4, 0.6), counted="all")
    study.depart(FIELDS[1], thresholds=(0.5, 0.6, 0.7))
    _, patient, first, second = study.table().to_dict("records")
    assert "Ki67 in the nuclei, above 0.25, 0.4, 0.6, in all cells." in first["Made by"]
    assert (
        "above 0.5" in second["Made by"]
        and "departs" in second["Made by"]
        and "departs" not in first["Made by"]
    )
    assert "analysed in different ways" in patient["Notes"]
    study.depart(FIELDS[1])
    assert "different ways" not in study.table()["Notes"][1]
    with pytest.raises(CfmError, match="colours"):
        study.change_recipe(colours=3)


def test_models_stay_side_by_side_and_each_result_names_its_own(study, tmp_path):
    own, other, *_, tiles = every_kind()
    for model in (own, other, tiles):
        study.add_model(model)
    study.close()
    with open_project(tmp_path / "project") as again:
        image = again.results(HE).analyse()
        assert len(again.shelf.models) == 3 and image.cell_model.identity == other.identity
        assert [each.model_identity for each in image.heatmaps.values()] == [tiles.identity]
        assert image.figures()["Count: cancer"].source == f"{other.card.title}."
        again.change_recipe(cell_models={"he": "starter"})
        stale = again.results(HE).figures()["Count: cancer"]
        assert "the model changed" in stale.out_of_date and stale.source == "An earlier model."


def test_a_sections_score_follows_the_tumour_and_its_corrections_stay_on_their_cells(study, tmp_path):
    def align(name, **settings):
        saved = SavedSection(tmp_path / name, SectionSettings(**settings))
        section = saved.open(study.results(HE).slide)
        study.set_section(1, "ihc", section, saved.settings)
        return section

    section = align("marker.ome.tif")
    study.change_recipe(compartment="cytoplasm", counted="all")
    everyone = study.results(HE).analyse().score()
    study.change_recipe(counted="tumour area")
    assert value(study, HE, "Positive") > everyone.grades.percent_positive + 10
    counted, cancer = value(study, HE, "Scored cells"), study.results(HE).nuclei.cells.of("cancer")
    study.project.add_cells(cancer[cancer[:, 1] < 120], "stroma", image=1)
    assert value(study, HE, "Scored cells") < counted
    study.project.regrade_cell(
        everyone.nuclei.positions[row := int(np.argmin(np.abs(everyone.nuclei.positions - 100).sum(axis=1)))],
        3,
        1,
    )
    shifted = replace(
        section.alignment.transform, affine=np.add(section.alignment.transform.affine, [[0, 0, 9], [0, 0, 0]])
    )
    study.set_section(
        1, "ihc", replace(section, alignment=replace(section.alignment, transform=shifted)), SectionSettings()
    )
    assert "the section or its alignment" in study.results(HE).figures()["Positive"].out_of_date
    again = study.results(HE).analyse().score()
    [moved] = again.nuclei.nearest(
        shifted.to_fixed(section.alignment.transform.to_moving(everyone.nuclei.positions[[row]])), 1
    )
    assert again.cell_grades[moved] == 3 != everyone.cell_grades[row]
    align("keratin.ome.tif")
    assert not len(study.project.regraded(1))


def test_a_region_is_analysed_alone_and_adds_to_the_others(study):
    study.add_region(HE, "Left", LEFT_HALF)
    study.add_region(HE, "Right", outline_of(Window(0, 120, 200, 240)))
    left = study.results(HE).analyse("Left")
    assert "Only a part" in " ".join(left.figures()["Count: cancer"].caveats) and not left.figures("Right")
    both = study.results(HE).analyse("Right")
    assert both.covers() and len(both.nuclei) == len(find_nuclei(both.slide, starter_model())) > len(
        left.nuclei
    )


def test_a_saved_recipe_gives_the_same_figures_on_other_slides_and_on_a_cluster(study, cli, tmp_path):
    from distributed import LocalCluster

    study.add_model(every_kind()[2])
    study.change_recipe(marker="Ki67", thresholds=(0.3, 0.5, 0.7))
    study.save_recipe(recipe := tmp_path / "ki67.cfmrecipe")
    expected = study.table()[1:]
    command = "analyse", *(tmp_path / name for name in FIELDS), "--recipe", recipe, "--patient", 2, "--json"
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        for more in ((), ("--scheduler", cluster.scheduler_address)):
            rows = pd.DataFrame(cli(*command, "--out", tmp_path / "t.xlsx", *more).json["rows"])
            assert (
                rows[["Positive (%)", "Made by"]].to_numpy().tolist()
                == expected[["Positive (%)", "Made by"]].to_numpy().tolist()
            )
    assert len(cli("analyse", study.project.folder, "--out", tmp_path / "t.csv", "--json").json["rows"]) == 4
    with create_project(tmp_path / "other") as other:
        other.use_recipe(recipe)
        assert (
            other.results(other.add_image(tmp_path / FIELDS[0])).analyse().figures()["Positive"].value
            == expected["Positive (%)"][2]
        )
    recipe.write_bytes(recipe.read_bytes()[:300])
    assert "is not a recipe" in cli(*command, "--out", tmp_path / "t.csv").stderr


def test_a_damaged_result_is_named_and_made_again(study):
    store = study.results(HE).analyse().store
    path = store.folder / "cells.npz"
    path.write_bytes(path.read_bytes()[:500])
    store.release()
    assert "damaged" in study.table(analyse=False)["Notes"][0]
    assert (
        study.table()["Count: all cells"][0] == len(store.load(CELLS).value.nuclei) and not store.problems()
    )


def test_a_project_of_format_2_opens_whole(tmp_path):
    """Never write these files again: they stand for what users have saved."""
    with open_project(shutil.copytree(Path(__file__).with_name("project-v2"), tmp_path / "project")) as study:
        image = study.results(
            study.project.images[0].id, Slide.from_array(piece(1).he(), 0.5, modality="hdab")
        )
    record, store = image.record, image.store
    assert [(each.name, each.is_excluded) for each in record.regions] == [("Core", False), ("Necrosis", True)]
    assert (record.rejected.tolist(), record.regraded.tolist()) == ([[10, 20]], [[30, 40, 2]])
    assert all(store.load(kind).stamp.mpp == 0.5 for kind in (CELLS, IHC_SCORE, CHANNELS, QUADRATS, CHECK))
    assert image.corrected.counts() == {"cancer": 1, "stroma": 1}
    assert tuple(IhcScore(image.scored.measured, image.recipe.ihc, record.regraded).grades) == (1, 0, 1, 1)
    assert image.kept(CHECK).measured.tolist() == [1, 2, 4]
    assert "the program's method" in image.figures()["Count: cancer"].out_of_date
    [(heatmap, _)] = store.heatmaps().values()
    assert not store.problems() and heatmap.at([(5, 5)]) == pytest.approx(0.5, abs=0.01)


def test_a_check_of_format_3_keeps_its_baselines(tmp_path):
    """Never write this file again."""
    check = (
        ResultStore(shutil.copytree(Path(__file__).with_name("results-v3"), tmp_path / "kept"))
        .load(CHECK)
        .value
    )
    assert (
        check.is_held_out
        and f"r = {check.r_cancer:.2f}" in dict(check.rows())["The starter's cancer heatmap"]
    )


def test_stains_in_different_parts_of_the_cells_are_not_pooled_and_er_gets_its_category(study, tmp_path):
    study.change_recipe(marker="ER")
    study.add_image(tmp_path / "keratin.ome.tif", patient="2")
    study.depart("keratin.ome.tif", compartment="cytoplasm")
    _, patient, first, second, _ = study.table().to_dict("records")
    assert patient["Scored cells"] == first["Scored cells"] + second["Scored cells"]
    assert "another stain or compartment, are left out: 1" in patient["Notes"] and patient["ER category"] == 2
    assert study.results(FIELDS[0]).figures()["ER category"].text == "positive"


def test_a_patient_is_doubted_by_the_pooled_counts_and_not_by_a_fields():
    def field(*counts):
        grades = Grades(*counts)
        doubts = tuple(filter(None, [her2_doubt(grades), few_cells(grades.cells), "Pen was left out."]))
        values = {f"Scored cells: {name}": count for name, count in zip(GRADE_NAMES, counts, strict=True)}
        return [
            Figure(name=name, value=value, parts=(value, None), caveats=doubts, on_counts=doubts[:-1])
            for name, value in (values | {"HER2 score": 0}).items()
        ]

    near, strong, blank = field(44, 0, 0, 6), field(0, 0, 0, 200), field(1800, 0, 0, 0)
    assert len(near[-1].caveats) == 3
    assert (pooled([near, strong])[-1].text, pooled([near, strong])[-1].caveats) == (
        "3+",
        near[0].caveats[2:],
    )
    assert "near the 10% limit between 2+ and 3+" in pooled([blank, strong])[-1].caveats[-1]


def test_a_project_with_a_recipe_checks_and_strokes_opens_whole(tmp_path):
    """Never write these files again: they stand for what users have saved."""
    stored = Path(__file__).with_name("project-with-recipe")
    with open_project(shutil.copytree(stored, tmp_path / "project")) as study:
        image = study.results(1, Slide.from_array(piece(1).he(), 0.5))
        assert not study.notices and study.recipe.organ == "colon"
        assert image.recipe.ihc.thresholds == (0.3, 0.5, 0.7) and study.recipe.ihc.marker == "Ki67"
        assert len(image.kept(CELLS).nuclei) > 30 and image.kept(CALLS).cancer.shape == (13, 15)
        assert [each.code for each in image.tumour.strokes] == [CANCER] and not image.store.problems()
        squares = Squares(image, "Whole image", "classes")
        assert squares.cells_in(squares.done[0]).classes.tolist() == ["lymphocyte"]
    recipe, shelf = load_recipe(stored / "saved.cfmrecipe")
    assert (recipe.organ, recipe.ihc.marker, len(shelf.models)) == ("colon", "Ki67", 1)
