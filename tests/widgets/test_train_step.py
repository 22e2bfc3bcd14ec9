import pytest

from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.models.store import load_model
from napari_cfm.samples.synthetic_set import write_cohort
from napari_cfm.widgets.cells.train_step import TrainStep
from napari_cfm.widgets.cohort.marker_step import MarkerStep
from napari_cfm.widgets.shell.workspace import Workspace
from tests.widgets.synthetic import open_tissue, shown, tissue


@pytest.fixture
def step(session, qtbot):
    return shown(qtbot, TrainStep(session))


def train(step, session, user):
    user.press(step, "Train")
    user.wait(session)


def accuracy(session, name):
    cells = tissue().cells
    return balanced_accuracy(cells.classes == name, session.heatmaps[name].at(cells.positions))


def test_it_says_what_it_waits_for(step, session, user, tmp_path):
    open_tissue(session, tmp_path)
    assert "Mark some cells" in step.train_button.note.text()
    session.project.add_cells([(50, 50)], "cancer")
    assert step.train_button.button.isEnabled()  # one class can refine the starter
    user.choose(step.form["start"], "Nothing: my cells only")
    assert "second class" in step.train_button.note.text()


def test_by_default_the_starter_is_refined_and_the_model_comes_back_with_the_project(
    step, session, user, tmp_path
):
    open_tissue(session, tmp_path, 10)
    session.project.rename_class("cancer", "Tumour")
    train(step, session, user)
    [model] = session.models
    assert model.card.kind == "cell" and "refines" in model.card.details and len(model.card.targets) == 3
    assert accuracy(session, "cancer") > 0.85 and step.card.table.rows[0][1].endswith("%)")
    workspace, folder = session.service(Workspace), session.project.folder
    workspace.new_project()
    assert not session.models and step.card.isHidden()
    workspace.open_project(folder)
    user.wait(session)
    assert [each.identity for each in session.models] == [model.identity]


def test_the_papers_two_tile_classifiers_are_one_click_away(step, session, user, tmp_path, answers):
    open_tissue(session, tmp_path, 12)
    user.press(step, "As in the paper")
    user.wait(session)
    assert [(each.card.kind, *each.card.targets) for each in session.models] == [
        ("tile", "cancer"),
        ("tile", "lymphocyte"),
    ]
    assert set(session.heatmaps) == {"cancer", "lymphocyte"}
    answers.extend([tmp_path / "a.cfm", tmp_path / "b.cfm"])
    user.press(step, "Save model…")
    user.wait(session)
    assert load_model(tmp_path / "b.cfm").identity == session.models[1].identity


def test_a_confocal_image_is_learnt_without_the_starter_or_the_projects_he(step, session, user, tmp_path):
    open_tissue(session, tmp_path, 3)
    open_tissue(session, tmp_path, 12, stain="confocal")
    assert step.form["start"].value == "nothing"
    train(step, session, user)
    assert session.models[0].card.modality == "fluorescence" and accuracy(session, "lymphocyte") > 0.8
    assert "not Fluorescence: he 5.ome.tif" in step.remark.text()


def test_a_missing_image_is_named_and_the_rest_train(step, session, user, tmp_path):
    open_tissue(session, tmp_path, 3, seed=6).unlink()
    open_tissue(session, tmp_path, 3)
    train(step, session, user)
    assert "he 6.ome.tif" in step.remark.text() and session.models[0].card.trained_on.images == (
        "he 5.ome.tif",
    )


def test_a_loaded_model_is_built_on_and_a_bad_file_is_named(step, session, user, tmp_path, answers):
    open_tissue(session, tmp_path, 3)
    train(step, session, user)
    [stored] = session.project.model_files()
    (tmp_path / "bad.cfm").write_text("no model")
    answers.append([tmp_path / "bad.cfm", stored])
    user.press(step, "Load model…")
    user.wait(session)
    loaded = session.models[0]
    assert "bad.cfm" in step.files.bar.status.text() and step.form["start"].value == "loaded"
    train(step, session, user)
    assert session.models[0].card.details["refines"] == loaded.identity


def test_a_marker_is_learnt_mapped_and_kept_and_noise_is_called_chance(
    session, qtbot, user, tmp_path, answers
):
    files = write_cohort(tmp_path / "cohort", patients=20, side_px=208)
    open_tissue(session, tmp_path)
    step = shown(qtbot, MarkerStep(session))
    assert "list of images" in step.train_button.note.text()
    for text, path in (("List of images…", files.manifest), ("Table of values…", files.markers)):
        answers.append(path)
        user.press(step, text)
        user.wait(session)
    train(step, session, user)
    cancer = tissue().cells.classes == "cancer"
    evidence = session.heatmaps["Marker"].at(tissue().cells.positions[cancer])
    assert balanced_accuracy(tissue().has_marker[cancer], evidence) > 0.75
    assert step.verdict.text().startswith("Marker is predicted better than chance")
    user.choose(step.form["listed"], "Noise")
    train(step, session, user)
    assert step.verdict.tone == "warning" and "No call" in step.score.text()
    assert len(session.project.model_files()) == 2


def test_a_marker_among_thousands_is_typed(session, qtbot, user, tmp_path, answers):
    rows = [f"GENE{number},{number},2,3" for number in range(2000)]
    (tmp_path / "genes.csv").write_text("\n".join(["gene,P1,P2,P3", *rows]))
    (tmp_path / "list.csv").write_text("image,patient\na.png,P1\nb.png,P2\nc.png,P3")
    step = shown(qtbot, MarkerStep(session))
    for text, name in (("List of images…", "list.csv"), ("Table of values…", "genes.csv")):
        answers.append(tmp_path / name)
        user.press(step, text)
        user.wait(session)
    assert step.train_button.note.text() == "Choose a marker."
    qtbot.keyClicks(step.form["typed"].native, "gene1999")
    assert step.marker == "GENE1999" and step.train_button.button.isEnabled()
