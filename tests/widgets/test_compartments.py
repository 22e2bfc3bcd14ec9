from napari_cfm.scores.compartments import CANCER
from tests.widgets.synthetic import headline, open_tissue, unfolded, visible


def test_tumour_figures_wait_in_an_organ_that_was_not_learnt_until_it_is_taught(panel, user, tmp_path):
    open_tissue(panel, tmp_path, analyses=True)
    assert "Tumour cell share" in headline(panel)
    user.choose(unfolded(panel, "model").form["organ"], "Thyroid")
    panel.parts.analyser.start()
    user.wait(panel.session)
    figures = panel.parts.results.image.figures()
    assert not {"Tumour cell share", "Count: cancer"} & set(figures)
    assert "No model has learnt cancer" in " ".join(figures["Count: epithelial"].caveats)
    open_tissue(panel, tmp_path, marks_per_class=8)
    user.press(panel.analyse, "Teach")
    user.press(panel.analyse.teach, "Train")
    user.wait(panel.session)
    assert headline(panel)["Tumour cell share"].value > 10


def test_the_brush_corrects_the_compartments_and_the_figures_follow(window, user, tmp_path):
    open_tissue(window, tmp_path, analyses=True)
    session, results, box = window.session, window.parts.results, unfolded(window, "compartments")
    before = results.image.figures()["Area of stroma"].value
    assert "compartments" in visible(session) and "from the cells" in box.source.text()
    user.press(box.kinds, "cancer")
    user.drag(session, (20, 20), (150, 190), (280, 360))
    user.wait(session)
    areas = results.image.tumour
    assert areas.codes[int(150 / areas.downsample), int(190 / areas.downsample)] == CANCER
    assert (
        results.image.figures()["Area of stroma"].value < before and "your corrections" in box.source.text()
    )
    user.press(box, "Take the last stroke back")
    user.wait(session)
    assert results.image.figures()["Area of stroma"].value == before


def test_a_taught_model_keeps_its_starters_limit_and_names_the_organ(panel, user, tmp_path):
    open_tissue(panel, tmp_path, marks_per_class=8, analyses=True)
    user.choose(unfolded(panel, "model").form["organ"], "Colon")
    user.press(panel.analyse, "Teach")
    user.press(panel.analyse.teach, "Train")
    user.wait(panel.session)
    share = headline(panel)["Tumour cell share"]
    assert share.source.startswith("Your cell model") and "colon" in share.source
    assert "misses mucinous cancer" in share.caveats[0]
