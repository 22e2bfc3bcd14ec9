"""A small piece of synthetic tissue, open in a panel."""

from functools import cache

import numpy as np

from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.open import open_slide
from tests.widgets.user import User

CLASSES = ("cancer", "lymphocyte", "stroma")


@cache
def tissue(seed=5):
    return make_tissue((300, 380), seed, lymphocytes=0.3)


def open_tissue(panel, folder, marks_per_class=0, seed=5, stain="he", analyses=False):
    path, pixels = folder / f"{stain} {seed}.ome.tif", tissue(seed)
    write_image(path, getattr(pixels, stain)() if stain in ("he", "confocal") else pixels.ihc(stain))
    panel.session.show_slide(open_slide(path))
    for name in CLASSES if marks_per_class else ():
        positions = np.random.default_rng(0).permutation(tissue(seed).cells.of(name))[:marks_per_class]
        panel.session.project.add_cells(positions, name)
    panel.show_tab("Analyse")
    if analyses:
        panel.parts.analyser.start()
    User(None).wait(panel.session)
    return path


def headline(panel):
    return {each.name: each for each in panel.analyse.headline.row.figures}


def unfolded(panel, name):
    panel.open("analyse")
    (fold := panel.analyse.folds[name]).set_open(True)
    User(None).wait(panel.session)
    return fold.content


def comparing(panel, name="ihc"):
    panel.show_tab("Compare")
    panel.compare.folds[name].set_open(True)
    return panel.compare


def said(panel):
    return panel.footer.notice.text()


def visible(session):
    return [layer.name for layer in session.viewer.layers if layer.visible][1:]
