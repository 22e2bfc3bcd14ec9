import html
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.named_regions import NamedRegion
from napari_cfm.annotations.regions import outline_of
from napari_cfm.base.geometry import Window
from napari_cfm.base.tables import read_table
from napari_cfm.cli.main import run
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.store import load_model, save_model
from napari_cfm.project.attachments import IHC_MARKER
from napari_cfm.project.cases import Case
from napari_cfm.project.project import Project
from napari_cfm.report.case import case_chapters
from napari_cfm.report.document import write_report
from napari_cfm.report.figures import scale_bar
from napari_cfm.report.findings import Findings
from napari_cfm.results.image import ImageResults
from napari_cfm.results.records import ImageRecord
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.slide import Slide


def words(path):
    return html.unescape(re.sub(r"<style.*</style>|<[^>]*>", " ", path.read_text("utf-8"), flags=re.S))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A case with its IHC, and its report."""
    folder, tissue = tmp_path_factory.mktemp("case"), make_tissue((288, 320), 3, marker=0.9)
    write_image(folder / "he.ome.tif", tissue.he())
    write_image(folder / "ihc.ome.tif", np.rot90(tissue.ihc("marker")))
    arguments = ["report", folder / "he.ome.tif", "--ihc", folder / "ihc.ome.tif", "--ki67", "--side-um", 12]
    assert (
        run([str(each) for each in (*arguments, "--out", folder / "r.html", "--export", folder / "files")])
        == 0
    )
    return folder


def test_a_case_report_holds_findings_provenance_and_settings(folder):
    text, starter = words(folder / "r.html"), starter_model()
    for expected in (
        "For research, not for diagnosis.",
        "Good fit",
        "The cancer heatmap and the IHC DAB are co-localised",
        "Ki67 index",
        "Tumour cell share",
        "model-labelled",
        str(starter.card.validation["cancer"]),
        starter.card.trained_on.credit,
        starter.identity,
        "12 µm (24 px), on tissue only",
        "napari-cfm report he.ome.tif --out r.html --ihc ihc.ome.tif --ki67 --side-um 12.0",
    ):
        assert expected in text
    assert str(folder) not in text


def test_the_page_needs_no_other_file(folder):
    page = (folder / "r.html").read_text("utf-8")
    links = re.findall(r'(?:src|href)="([^"]{1,5})', page)
    assert links.count("data:") == 8 and set(links) == {"data:", "#chap"} and "<script" not in page


def test_exported_files_keep_their_released_numbers(folder):
    names = {path.name for path in (folder / "files").iterdir()}
    assert {"04_cells.csv", "06_ki67.csv", "10_quadrat_tests.csv", "cells.png", "tumour_areas.csv"} <= names


def test_figures_and_tables_are_exported(folder):
    files = {path.name[3:]: path for path in (folder / "files").iterdir()}
    assert {"heatmaps.png", "heatmaps.svg", "sensitivity.svg", "cells.csv", "settings.csv"} <= files.keys()
    tests = read_table(files["quadrat_tests.csv"]).frame()
    assert tests["test"].tolist() == ["Prediction", "IHC"]
    assert f"{tests['both'][1]} of " in words(folder / "r.html")
    with Image.open(files["heatmaps.png"]) as picture:
        assert picture.width > 1000


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_prints_it_on_a_few_pages(folder):
    quiet = "disable-gpu disable-quic no-first-run disable-background-networking"
    quiet += " disable-component-update disable-sync"
    flags = [f"--{flag}" for flag in quiet.split()] + ["--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += ["--headless", f"--user-data-dir={folder / 'browser'}", f"--print-to-pdf={folder / 'r.pdf'}"]
    subprocess.run(
        ["chromium", *flags, (folder / "r.html").as_uri()], check=True, capture_output=True, timeout=120
    )
    printed = (folder / "r.pdf").read_bytes()
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", printed)) <= 8
    assert printed.count(b"/Subtype /Image") >= 5


def test_users_text_stays_text(tmp_path):
    name = "=1+1 <b>$\\x$"
    slide = Slide.from_array(make_tissue((128, 128)).he(), name="<i>.png")
    record = ImageRecord(Case(slide=slide, patient="<script>", cells=Cells([[5, 5]], name)))
    heatmaps = {name: Heatmap(name, np.ones((128, 128), np.float32))}
    regions = (NamedRegion.around(name, outline_of(Window(0, 0, 60, 60))),)
    found = Findings(ImageResults(replace(record, regions=regions)).analyse(), shown_heatmaps=heatmaps)
    found.complete()
    write_report(tmp_path / "r.html", name, case_chapters(found), export_to=tmp_path)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert not re.search("<(b|i|script)>", page) and f"Count: {name}" in words(tmp_path / "r.html")
    assert (tmp_path / "regions.png").exists() and "not checked" in page
    assert not any(re.search(r"(^|,)=", path.read_text("utf-8"), re.M) for path in tmp_path.glob("*.csv"))


def test_a_cohort_report_goes_on_past_a_bad_image(cli, folder, tmp_path):
    (tmp_path / "bad.png").write_text("no picture")
    (tmp_path / "m.csv").write_text(f"image,patient\n{folder / 'he.ome.tif'},007\nbad.png,8\n")
    result = cli("report", tmp_path / "m.csv", "--out", tmp_path / "r.html", "--export", tmp_path / "files")
    assert result.code == 1 and "Failed: bad.png" in result.stderr
    assert "Left out: bad.png" in words(tmp_path / "r.html")
    cases = read_table(tmp_path / "files" / "01_cases.csv").frame()
    assert cases["Patient"].tolist() == ["007"] and 0 < float(cases["Tumour cell share (%)"][0]) < 100


def test_a_projects_report_uses_its_ihc(cli, folder, tmp_path):
    with Project.create(tmp_path / "study") as project:
        project.link_file("ihc", folder / "ihc.ome.tif", project.add_image(folder / "he.ome.tif"))
    assert cli("report", tmp_path / "study", "--out", tmp_path / "r.html", "--json").json["failed"] == []
    assert "cancer heatmap and IHC DAB" in words(tmp_path / "r.html")


def test_each_ihc_is_plotted_against_its_own_markers_heatmap(cli, folder, tmp_path):
    spots = load_model(Path(__file__).parents[1] / "models" / "models-v2" / "spots.cfm")
    with Project.create(tmp_path / "study") as project:
        for marker in ("ER", "HER2"):
            save_model(
                replace(spots, card=spots.card.model_copy(update={"targets": (marker,)})), tmp_path / "m.cfm"
            )
            project.store_model(marker, (tmp_path / "m.cfm").read_bytes())
        for name, ihc in (("a", "a_er"), ("b", "b HER2"), ("c", "chosen"), ("d", "other")):
            image = project.add_image(Path(shutil.copy(folder / "he.ome.tif", tmp_path / f"{name}.tif")))
            project.link_file(
                "ihc", Path(shutil.copy(folder / "ihc.ome.tif", tmp_path / f"{ihc}.tif")), image
            )
            project.set_image_data(IHC_MARKER, "ER" if ihc == "chosen" else None, image)
    cli("report", tmp_path / "study", "--out", tmp_path / "r.html", "--export", tmp_path / "files")
    [plot] = (tmp_path / "files").glob("*ratios.svg")
    assert re.findall(r"(\w+), (\w)\.tif", plot.read_text("utf-8")) == [
        ("ER", "a"),
        ("HER2", "b"),
        ("ER", "c"),
    ]
    assert words(tmp_path / "r.html").count("not known which marker") == 1


def test_saved_results_make_a_report(cli, tmp_path):
    from napari_cfm.cohort.results import load_results

    results = Path(__file__).parents[1] / "cohort" / "data" / "screen_v1"
    assert cli("report", results, "--out", tmp_path / "r.html").code == 0
    text, screen = words(tmp_path / "r.html"), load_results(results)
    assert screen.summary() in text and screen.frame["feature"][0] in text


def test_bad_requests_fail_before_the_work(cli, folder, tmp_path):
    assert (
        "End its name in .html" in cli("report", folder / "he.ome.tif", "--out", folder / "he.ome.tif").stderr
    )
    assert "holds no results" in cli("report", tmp_path, "--out", tmp_path / "r.html").stderr
    assert "single image" in cli("report", tmp_path / "m.csv", "--ki67", "--out", tmp_path / "r.html").stderr


@given(st.floats(10, 200_000), st.floats(0.05, 20))
def test_the_scale_bar_is_as_long_as_it_says(width_px, mpp):
    length_px, label = scale_bar(width_px, mpp)
    number, unit = label.split()
    assert length_px * mpp == pytest.approx(float(number) * {"µm": 1, "mm": 1000}[unit])
    assert width_px / 10.1 < length_px <= width_px / 3.99
