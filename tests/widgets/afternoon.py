"""Works on three real images in a real window, prints what each shows, and then waits to be killed."""

import json
import sys
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from napari_cfm.results.kinds import QUADRATS
from napari_cfm.widgets.shell.panel import dock_panel
from tests.widgets.synthetic import unfolded
from tests.widgets.user import User


def everything_on(panel):
    session, image = panel.session, panel.parts.results.image
    tests, figures = image.kept(QUADRATS), image.figures()
    return {
        "heatmaps": {
            name: round(float(each.at([(100, 100)])[0]), 1) for name, each in session.heatmaps.items()
        },
        "figures": {name: each.value for name, each in figures.items()},
        "regions": [each.name for each in session.project.named_regions()],
        "regraded": len(session.project.regraded()),
        "quadrats": tests and [each.sentence for each in tests.comparisons],
        "stale": [
            *filter(None, (each.out_of_date for each in figures.values())),
            *image.changes(QUADRATS),
            *panel.parts.heatmaps.stale,
        ],
        "view": session.to_image(session.viewer.scene.camera.center).tolist(),
    }


def work(data, folder):
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    panel, user, seen = dock_panel(viewer), User(QTest), []
    session, parts = panel.session, panel.parts
    parts.workspace.new_project(folder)

    def press(parent, text):
        user.press(parent, text)
        user.wait(session)

    def analyse(path, **options):
        parts.opener.open(path, **options)
        user.wait(session)
        panel.open("analyse")
        user.wait(session)
        press(panel.analyse.headline, "Analyse")

    def note():
        session.look_at((140 + 20 * len(seen), 210), 300)
        user.wait(session)
        seen.append(everything_on(panel))

    analyse(sorted((data / "breast").rglob("TCGA-A7-A13D*DX2*.png"))[0], mpp=0.5)
    press(panel.toolbar.bar, "Mark")
    first, second = parts.results.image.found.nuclei.positions[[40, 60]]
    user.click_image(session, first, Qt.MouseButton.RightButton)
    user.key(session, Qt.Key.Key_5)
    user.click_image(session, second)
    press(panel.toolbar.bar, "Polygon")
    user.drag(session, (60, 60), (60, 420), (420, 420), (420, 60))
    user.wait(session)
    press(dock := panel.quadrats(), "Run the test")
    note()
    dock.parentWidget().hide()
    analyse(data / "ihc" / "ki67" / "22_2.png", mpp=0.25)
    press(box := unfolded(panel, "score"), "Correct grades")
    user.click_image(session, box.score.nuclei.positions[70])
    note()
    analyse(next(data.rglob("breast_mif_1.ome.tif")), mpp=0.5)
    note()
    QTest.qWait(800)  # the view is saved at intervals
    print(json.dumps(seen), flush=True)
    QTest.qWait(120_000)


if __name__ == "__main__":
    work(*map(Path, sys.argv[1:]))
