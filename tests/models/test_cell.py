from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial import KDTree

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.regions import outline_of
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.models.cell import fitting as cell_fitting
from napari_cfm.models.cell.examples import BACKGROUND, chosen_cells, describe, labelled
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.finding import find_cells
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.suitability import doubts_about
from napari_cfm.project.cases import Case
from napari_cfm.project.reading import read_cases
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.slide import Slide
from tests.models.trained import cases, model, unseen


def clicked(cells):
    return Case(slide=unseen().open(), cells=cells)


def f1(found, marked):
    hits = (KDTree(found).query(marked)[0] <= 6).sum()
    return 2 * hits / (len(found) + len(marked))


def test_the_quick_logistic_fit_reaches_the_optimum():
    random = np.random.default_rng(0)
    labels = random.integers(-1, 2, 200)
    design = (random.normal(size=(200, 8)) + labels[:, None]).astype(np.float32)
    weights, offsets = random.uniform(0.5, 2, (3, 2)).astype(np.float32), np.full((200, 2), 0.3, np.float32)
    found = cell_fitting._logistic(design, labels, weights, offsets, np.stack([5 * np.eye(8)] * 2))
    for target in range(2):

        def loss(w, target=target):
            margins = np.where(labels == target, 1, -1) * (design @ w + 0.3)
            return weights[labels, target] @ np.logaddexp(0, -margins) + 2.5 * w @ w

        np.testing.assert_allclose(found[:, target], minimize(loss, np.zeros(8)).x, atol=5e-3)


def test_an_unmarked_nucleus_is_never_background():
    few = unseen().cells[::6]
    passes = Passes(unseen().open(), starter_model().network)
    described = describe(passes, few.positions)
    counts = [
        (
            labelled(case, 0, tuple(few.counts()), np.arange(len(few)), passes, described).labels
            == BACKGROUND
        ).sum()
        for case in (clicked(few), replace(clicked(few), complete=True))
    ]
    assert 0 < counts[0] < 0.8 * counts[1]


def test_thinning_keeps_rare_classes():
    positions = np.random.default_rng(0).uniform(0, 999, (500, 2))
    [chosen] = chosen_cells([clicked(Cells(positions, ["rare"] * 20 + ["common"] * 480))], 100)
    assert len(chosen) == 100
    assert (chosen < 20).sum() == 20


def test_the_starter_finds_and_names_real_cells(reference_data):
    """These are among its training images: this guards the wiring, and the benchmarks measure accuracy."""
    case = read_cases(reference_data / "breast" / "manifest.csv")[7]
    cells, confidence = find_cells(starter_model(), case.open())
    assert f1(cells.positions, case.cells.positions) > 0.75
    assert f1(cells.of("cancer"), case.cells.of("cancer")) > 0.6
    assert ((confidence > 0) & (confidence <= 1)).all()
    assert doubts_about(case.open(), [starter_model()]) == []


def test_a_window_has_the_same_cells_as_the_whole_image():
    slide, window = unseen().open(), Window(53, 90, 250, 333)
    everything, _ = find_cells(model("cell"), slide)
    inside = ((everything.positions + 0.5 >= window[:2]) & (everything.positions + 0.5 < window[2:])).all(
        axis=1
    )
    assert find_cells(model("cell"), slide, window)[0] == everything[inside]
    assert f1(everything.positions, unseen().cells.positions) > 0.8


def test_glass_has_no_cells_and_tile_models_find_none():
    glass = Slide.from_array(np.full((90, 90, 3), 245, np.uint8), 0.5, modality="he")
    assert len(find_cells(starter_model(), glass)[0]) == 0
    assert "no tissue was found" in doubts_about(glass, [starter_model()])[0]
    with pytest.raises(CfmError, match="cannot find single cells"):
        find_cells(model("cancer"), glass)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda pixels: np.dstack([pixels[..., 2], pixels[..., 1] // 2, pixels[..., 0]]), "colours"),
        (lambda pixels: cv2.GaussianBlur(pixels, (0, 0), 2), "blurrier"),
    ],
)
@pytest.mark.parametrize("name", ["cancer", "molecular"])
def test_unfamiliar_images_get_a_warning(name, change, reason):
    slide = unseen().open()
    assert doubts_about(slide, [model(name)]) == []
    changed = Slide.from_array(
        change(slide.read(Window(0, 0, 300, 300))), 0.5, modality="he", keep_artefacts=True
    )
    assert reason in " ".join(doubts_about(changed, [model(name)]))


def test_live_learning_depends_on_the_cells_and_not_on_their_history():
    cells, slide = unseen().cells[::5], unseen().open()
    moved = Cells(cells.positions[:9] + 3, cells.classes[:9][::-1])
    learner = LiveLearner(starter_model())
    for state in (cells[:20], moved + cells[9:], cells[3:], cells):
        learner.update([clicked(state)])
    window, fresh = Window(30, 50, 290, 400), LiveLearner(starter_model()).update([clicked(cells)])
    shown, expected = (Explainer(each, slide).evidence(window) for each in (learner.model, fresh))
    np.testing.assert_allclose(shown, expected, atol=2e-3)
    assert learner.update([clicked(Cells())]) is starter_model()


def test_clicks_teach_the_starter_a_new_class():
    taught = LiveLearner(starter_model()).update(
        [replace(case, cells=case.cells[::4], complete=False) for case in cases()]
    )
    assert taught.card.targets[:3] == starter_model().card.targets
    cells, _ = find_cells(taught, unseen().open())
    assert f1(cells.of("normal epithelium"), unseen().cells.of("normal epithelium")) > 0.6


def test_suggestions_are_unmarked_nuclei_and_can_be_skipped():
    learner, cells = LiveLearner(), unseen().cells[::9]
    with pytest.raises(CfmError, match="two classes"):
        learner.update([clicked(cells[:1])])
    learner.update([clicked(cells)])
    slide = unseen().open()
    places = np.array([each.position for each in learner.suggestions(slide, 6, cells.positions)])
    assert (
        KDTree(cells.positions).query(places)[0].min()
        > 10
        > KDTree(unseen().cells.positions).query(places)[0].max()
    )
    assert len(np.unique(places, axis=0)) == 6
    assert learner.suggestions(slide, 1, [*cells.positions, places[0]])[0].position != tuple(places[0])
    assert not learner.suggestions(slide, 1, regions=[outline_of(Window(0, 0, 1, 1))])


def test_the_curve_rises_and_the_confusion_counts_held_out_cells():
    learner = LiveLearner()
    learner.update([replace(case, cells=case.cells[::3], complete=False) for case in cases()])
    confusion, curve = learner.validation(), learner.learning_curve()
    assert confusion.scheme == "by patient, 4 folds"
    assert confusion.counts.sum() == sum(learner.model.card.trained_on.counts.values())
    assert np.trace(confusion.counts) > 0.85 * confusion.counts.sum()
    assert learner.model.card.validation == confusion.by_class
    assert curve.accuracy[-1] > curve.accuracy[0]
    assert (np.diff(curve.cells) > 0).all()
