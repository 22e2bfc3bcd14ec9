"""Makes the tutorial's pictures by walking through the demo in a real window.

xvfb-run -a -s "-screen 0 1366x768x24" .venv/bin/python scripts/screenshots.py [FOLDER]
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QWidget

from napari_cfm.annotations.exchange import read_cells
from napari_cfm.samples.synthetic_set import synthetic_set
from napari_cfm.widgets.scores.ihc_box import IhcBox
from napari_cfm.widgets.shell.launch import launch

FOLDER = Path(__file__).parents[1] / "docs" / "images"
WINDOW_PX = 1366, 768
CLOSE_UP = (330, 330), 480


class Walk:
    def __init__(self, folder: Path) -> None:
        self.folder, self.panel = folder, launch([], {})
        self.session, self.parts = self.panel.session, self.panel.parts
        self.session.viewer.window.resize(*WINDOW_PX)
        self.cells = read_cells(synthetic_set().cells)
        self.wait()

    def wait(self) -> None:
        """Until no job runs, including those that finished jobs start."""
        idle = 0
        while idle < 4:
            QTest.qWait(200)
            idle = 0 if self.session.jobs else idle + 1

    def press(self, parent: QWidget, text: str) -> None:
        self.wait()
        [button] = [
            each
            for each in parent.findChildren(QAbstractButton)
            if each.text().endswith(text) and each.isVisible()
        ]
        assert button.isEnabled(), text
        button.click()
        self.wait()

    def save(self, name: str) -> None:
        self.session.notify("")
        self.wait()
        pixels = self.session.viewer.window.screenshot(flash=False)
        Image.fromarray(pixels[..., :3]).save(
            self.folder / f"{name}.jpg", quality=80, subsampling=0, optimize=True
        )

    def analyse(self) -> None:
        self.parts.workspace.study().add_region(
            self.parts.workspace.image, "Region", [(160, 140), (160, 540), (500, 540), (500, 140)]
        )
        self.parts.regions.choose("Region")
        self.save("analyse")
        self.parts.marking.undo()

    def teach(self) -> None:
        tab = self.panel.analyse
        self.press(tab, "Teach")
        self.press(tab, "Train")
        self.session.look_at(*CLOSE_UP)
        self.save("teach")

    def check(self) -> None:
        """The sample's own list of cells plays the user."""
        pane = self.panel.analyse.check
        self.press(self.panel.analyse, "Check")
        for _ in range(8):
            window, positions = pane.checking.squares.window(pane.index), self.cells.positions + 0.5
            pane.cells = self.cells[((positions >= window[:2]) & (positions < window[2:])).all(axis=1)]
            self.press(pane, "next square")
        self.save("check")

    def why(self) -> None:
        tab, cancer = self.panel.analyse, self.cells.of("cancer")
        self.press(tab, "Why here?")
        spot = cancer[np.hypot(*(cancer - (540, 300)).T).argmin()]
        self.session.look_at(spot, 320)
        tab.why.explain(spot)
        self.save("why")
        self.press(tab, "Why here?")
        self.session.fit_view()

    def compare(self) -> None:
        self.panel.show_tab("Compare")
        tab = self.panel.compare
        self.press(tab, "A cohort with a table of values")
        self.press(tab, "Train marker model")
        self.save("marker")
        self.press(tab, "An IHC section beside the heatmaps")
        self.press(tab, "Lay out the paper's comparison")
        self.save("comparison")
        self.press(tab, "Quadrat test of co-localisation")
        dock = self.panel.quadrats()
        self.press(dock, "Run the test")
        self.save("quadrat")
        dock.parentWidget().hide()

    def score(self) -> None:
        self.panel.show_tab("Images")
        self.parts.adder.add_files([synthetic_set().ki67])
        self.wait()
        self.panel.images.question.state.organ = "breast"
        self.press(self.panel.images, "Apply")
        self.press(self.panel.analyse, "Marker and thresholds")
        self.panel.analyse.folds["score"].findChild(IhcBox).what["marker"].value = "Ki67"
        self.press(self.panel.footer, "Table")
        self.session.fit_view()
        self.save("scores")


def main(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as private:
        os.environ["CFM_DATA_DIR"] = private  # none of the user's projects shows
        folder.mkdir(exist_ok=True)
        walk = Walk(folder)
        for step in (walk.analyse, walk.teach, walk.check, walk.why, walk.compare, walk.score):
            step()
        walk.session.close()
        walk.session.viewer.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else FOLDER)
