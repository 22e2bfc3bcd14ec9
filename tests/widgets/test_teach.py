import numpy as np
import pytest
from qtpy.QtCore import Qt
from scipy.spatial import KDTree

from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.models.cell.learning import Confusion, LearningCurve
from napari_cfm.models.cell.starter import is_starter, starter_model
from napari_cfm.models.store import load_model, save_model
from napari_cfm.widgets.teach.progress_check import advice
from tests.results.edits import every_kind
from tests.widgets.synthetic import CLASSES, headline, open_tissue, said, tissue, unfolded


def teaching(panel, user):
    panel.open("teach")
    user.wait(panel.session)
    return panel.analyse.teach


def model_of(panel):
    return panel.parts.results.image.cell_model


def accuracy(session, name):
    return balanced_accuracy(
        tissue().cells.classes == name, session.heatmaps[name].at(tissue().cells.positions)
    )


def test_with_real_clicks_the_image_and_the_figure_follow_marks_keys_and_the_brush(window, user, tmp_path):
    session = window.session
    open_tissue(window, tmp_path, 4, analyses=True)
    teach = teaching(window, user)
    user.click_image(session, (150, 190))
    assert len(session.project.cells()) == 12 and not window.parts.pointer.hint, (
        "opening it switches no tool on"
    )
    assert "press Train" in teach.remark.text()

    spot, share = tissue().cells.of("stroma")[-1], headline(window)["Tumour cell share"]
    before = session.heatmaps["cancer"].at(spot)
    user.press(teach.classes, "cancer")
    user.click_image(session, spot)
    user.wait(session)
    assert session.heatmaps["cancer"].at(spot) > before and not teach.remark.text()
    assert (
        headline(window)["Tumour cell share"].source != share.source
        and "held-out marks" in teach.accuracy.text()
    )
    user.key(session, Qt.Key.Key_2)
    assert window.parts.heatmaps.shown == ["lymphocyte"]

    gallery = teach.gallery
    user.qtbot.mouseClick(gallery.large, Qt.MouseButton.LeftButton)
    asked = []
    for key in (Qt.Key.Key_3, Qt.Key.Key_Space, Qt.Key.Key_5, Qt.Key.Key_5, Qt.Key.Key_5):
        user.wait(session)
        while gallery.offers[0].about.marked:
            user.press(gallery, "Skip")
        asked.append(gallery.offers[0].about.position)
        user.qtbot.keyClick(gallery, key)
    assert len(set(asked)) == 5 and KDTree(tissue().cells.positions).query(asked)[0].max() < 10
    assert session.project.cells().of("endothelium") == pytest.approx(np.array(asked[2:]), abs=0.1)

    session.fit_view()
    user.press(window.toolbar.bar, "Brush")
    user.key(session, Qt.Key.Key_4)
    user.wait(session)
    found = window.parts.results.image.found.nuclei.positions
    user.drag(session, (150, 40), (150, 200), (150, 340))
    under = found[(np.abs(found[:, 0] - 150) < 4) & (np.abs(found[:, 1] - 190) < 150)]
    brushed = session.project.cells().of("normal epithelium")
    assert (
        len(under) >= 2
        and KDTree(brushed).query(under)[0].max() < 4
        and np.abs(brushed[:, 0] - 150).max() < 9
    )

    user.press(window.toolbar.bar, "Mark")
    user.wait(session)
    count, image = len(window.parts.results.image.nuclei), window.parts.results.image
    free = found[KDTree(image.record.marks.positions).query(found)[0].argmax()]
    user.click_image(session, free, Qt.MouseButton.RightButton)
    user.wait(session)
    assert len(window.parts.results.image.nuclei) == count - 1


def test_a_mark_that_contradicts_the_others_is_shown_for_a_second_look(panel, user, tmp_path):
    open_tissue(panel, tmp_path, 10, analyses=True)
    gallery, wrong = (
        teaching(panel, user).gallery,
        np.random.default_rng(0).permutation(tissue().cells.of("lymphocyte"))[11],
    )
    panel.session.project.add_cells([wrong], "cancer")
    user.wait(panel.session)
    user.press(gallery, "Skip")
    assert "you marked cancer" in gallery.question.text() and gallery.offers[
        0
    ].about.position == pytest.approx(wrong, abs=1)
    user.press(gallery.keys, "2")
    assert panel.session.project.counts()["lymphocyte"] == 11 and len(panel.session.project.cells()) == 31


def test_live_takes_bursts_whole_and_follows_undo(panel, user, tmp_path):
    session = panel.session
    open_tissue(panel, tmp_path, analyses=True)
    teaching(panel, user)
    unrefined = session.heatmaps["cancer"].values
    for position in tissue().cells.of("cancer")[:5]:
        session.project.add_cells([position], "normal epithelium")
    user.wait(session)
    assert (
        model_of(panel).card.trained_on.counts == {"normal epithelium": 5}
        and "normal epithelium" in session.heatmaps
    )
    for _ in range(5):
        session.project.undo()
    user.wait(session)
    assert "normal epithelium" not in session.heatmaps and np.array_equal(
        session.heatmaps["cancer"].values, unrefined
    )


def test_the_starter_is_refined_and_the_model_comes_back_with_the_project(panel, user, tmp_path):
    session, workspace = panel.session, panel.parts.workspace
    open_tissue(panel, tmp_path, analyses=True)
    user.press(teaching(panel, user), "Train")
    user.wait(session)
    assert "Mark some cells" in said(panel)
    panel.open("analyse")
    open_tissue(panel, tmp_path, 10)
    session.project.rename_class("cancer", "Tumour")
    user.press(teaching(panel, user), "Train")
    user.wait(session)
    model, folder = model_of(panel), session.project.folder
    assert (
        "refines" in model.card.details
        and len(model.card.targets) == 3
        and accuracy(session, "cancer") > 0.85
    )
    assert unfolded(panel, "model").card.table.rows[0][1].endswith("%)")
    workspace.new_project()
    assert not workspace.shelf.models
    workspace.open_project(folder)
    user.wait(session)
    assert model_of(panel).identity == model.identity and not teaching(panel, user).remark.text()


def test_the_papers_tile_classifiers_stand_beside_the_cell_model(panel, user, tmp_path, answers):
    session = panel.session
    open_tissue(panel, tmp_path, 12, analyses=True)
    teach = teaching(panel, user)
    user.choose(teach.tiles["kernel"], "Histogram intersection")
    for button in ("Train", "As in the paper"):
        user.press(teach, button)
        user.wait(session)
    image = panel.parts.results.image
    assert [(each.card.kind, *each.card.targets) for each in image.heatmap_models] == [
        ("tile", "cancer"),
        ("tile", "lymphocyte"),
    ]
    assert set(session.heatmaps) == {"cancer", "lymphocyte"} and "refines" in image.cell_model.card.details
    assert image.cell_model.card.title in headline(panel)["Tumour cell share"].source
    answers.extend(tmp_path / f"{name}.cfm" for name in "abc")
    user.press(unfolded(panel, "model"), "Save model…")
    user.wait(session)
    assert load_model(tmp_path / "c.cfm").identity == image.heatmap_models[1].identity
    user.choose(unfolded(panel, "heatmaps").choice["method"], "The cell model")
    user.wait(session)
    assert set(session.heatmaps) == set(CLASSES)


@pytest.mark.parametrize(("stain", "name"), [("confocal", "Fluorescence"), ("marker", "H-DAB")])
def test_every_stain_is_taught_alike_and_has_its_own_model(panel, user, tmp_path, stain, name):
    session = panel.session
    open_tissue(panel, tmp_path, 3, seed=6).unlink()
    open_tissue(panel, tmp_path, 3)
    open_tissue(panel, tmp_path, 12, stain=stain, analyses=True)
    session.project.add_cells(tissue().cells.of("normal epithelium")[::2], "normal epithelium")
    teach = teaching(panel, user)
    user.press(teach, "Train")
    user.wait(session)
    assert (
        teach.gallery.offers
        and f"not {name}: he 5.ome.tif" in teach.remark.text()
        and "he 6.ome.tif" in teach.remark.text()
    )
    assert panel.parts.results.image.figures()["Count: cancer"].value == pytest.approx(
        len(tissue().cells.of("cancer")), rel=0.3
    )
    assert is_starter(panel.parts.workspace.study().results("he 5.ome.tif").cell_model)


def test_a_loaded_model_is_built_on_and_kept_and_a_bad_file_is_named(panel, user, tmp_path, answers):
    session, loaded = panel.session, every_kind()[0]
    open_tissue(panel, tmp_path, 3)
    save_model(loaded, tmp_path / "good.cfm")
    (tmp_path / "bad.cfm").write_text("no model")
    answers.append([tmp_path / "bad.cfm", tmp_path / "good.cfm"])
    user.press(unfolded(panel, "model"), "Load model…")
    user.wait(session)
    assert "bad.cfm" in said(panel)
    user.press(teaching(panel, user), "Train")
    user.wait(session)
    assert (
        model_of(panel).card.details["refines"] == loaded.identity and len(session.project.model_files()) == 2
    )
    user.choose(unfolded(panel, "model").form["model"], starter_model().card.title)
    assert is_starter(model_of(panel))


def test_the_learning_curve_is_by_region_then_by_patient(panel, user, tmp_path):
    for seed, scheme, cells in ((5, "by region", 24), (6, "by patient", 48)):
        panel.open("analyse")
        open_tissue(panel, tmp_path, 8, seed)
        user.press(teach := teaching(panel, user), "Have I marked enough?") if seed == 5 else teaching(
            panel, user
        )
        user.press(check := teach.progress, "Draw the learning curve")
        user.wait(panel.session)
        counts = check.result.confusion.counts
        assert scheme in check.scheme.text() and counts.sum() == cells and counts.trace() > 0.7 * cells
        assert (
            check.plots[0].figure.axes[0].lines[0].get_xdata().tolist() == check.result.curve.cells.tolist()
        )
    for text in ("How it learns", "Accuracy against distance", "Measure it"):
        user.press(teach, text)
    user.wait(panel.session)
    result, axes = teach.distance.result, teach.distance.plot.figure.axes[0]
    assert (
        result["pixel_accuracy"] > 0.6 and f"{result['pixel_accuracy']:.0%}" in teach.distance.summary.text()
    )
    assert axes.lines[0].get_ydata().tolist() == result["pixel_accuracy_by_distance"]["class"]


@pytest.mark.parametrize(
    ("cells", "shares", "words"),
    [(5, (0.7, 0.9), "few cells"), (50, (0.7, 0.9), "still rises"), (50, (0.9, 0.9), "levelled off")],
)
def test_advice_on_when_to_stop(cells, shares, words):
    confusion = Confusion(("cancer", "stroma"), np.array([[cells, 1], [2, cells]]), "", {})
    assert words in advice(confusion, LearningCurve(np.array([10, 80]), np.array(shares), np.zeros(2), ""))


def test_why_here_explains_a_click_and_leads_to_similar_marks(window, user, tmp_path):
    session, why = window.session, window.analyse.why
    open_tissue(window, tmp_path, 4)
    user.press(window.analyse, "Why here?")
    user.click_image(session, tissue().cells.of("lymphocyte")[3])
    user.wait(session)
    assert "speaks for lymphocyte" in why.verdict.text() and len(session.project.cells()) == 12
    assert [len(gallery.patches) for gallery in why.galleries] == [0, 0, 4] and why.close_ups[1].isVisible()
    *parts, score = (float(value) for _, value in why.parts.rows)
    assert (
        sum(parts) == pytest.approx(score, abs=0.07) and why.galleries[2].patches[0].caption == "lymphocyte"
    )
    user.qtbot.mouseClick(why.galleries[2].pictures[0], Qt.MouseButton.LeftButton)
    assert session.to_image(session.viewer.scene.camera.center) == pytest.approx(
        why.galleries[2].patches[0].position
    )
