"""Returning to an analysed slide with 500,000 nuclei, and correcting one cell, in a real window.

xvfb-run -a python -m benchmarks.workspace
"""

import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.assembled_slides import assemble_slide
from benchmarks.common import machine
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.project import user_data
from napari_cfm.results.kinds import CELLS, FoundCells
from napari_cfm.results.store import Kept
from napari_cfm.slides.open import open_slide

SIDE_PX, PITCH_PX = 20_000, 25
COUNTS = {"bare": 0, "5,000 nuclei": 5000, "500,000 nuclei": 500_000}


def synthetic_nuclei(count: int) -> Nuclei:
    """At one density, from the slide's middle outwards."""
    random, across = np.random.default_rng(0), int(np.ceil(np.sqrt(count)))
    positions = (np.argwhere(np.ones((across, across)))[:count] - across // 2) * PITCH_PX + SIDE_PX / 2
    rays, labels = random.integers(24, 36, (count, 32), np.uint8), random.integers(0, 3, count, np.uint8)
    arrays = positions, labels, np.ones(count, np.float32), rays, np.ones((count, 3), np.float32)
    return Nuclei(*arrays, starter_model().card.targets, 1.0, 0.5).in_reading_order()


def main() -> None:
    import napari
    from qtpy.QtWidgets import QApplication

    from napari_cfm.widgets.controllers.analysis import ON_OPENING
    from napari_cfm.widgets.shell.panel import dock_panel

    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        os.environ["CFM_DATA_DIR"] = os.environ["CFM_CACHE_DIR"] = str(Path(folder, "user"))
        user_data.set_preference(ON_OPENING, False)
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        panel = dock_panel(viewer)
        session, workspace = panel.session, panel.parts.workspace
        panel.show_tab("Analyse")
        project, images = workspace.project(), {}
        first = assemble_slide(Path(folder, "slide.svs"), SIDE_PX, Window(1000, 1000, 19_000, 19_000))
        for name, count in COUNTS.items():
            (path := Path(folder, f"{count}.svs")).hardlink_to(first)
            images[name], slide = project.add_image(path), open_slide(path)
            image = workspace.study().results(images[name], slide)
            if count:
                image.keep(CELLS, FoundCells(synthetic_nuclei(count)))
                values = np.sin(np.arange(SIDE_PX // 4, dtype=np.float32) / 40) * np.ones(
                    (SIDE_PX // 4, 1), np.float32
                )
                for target in starter_model().card.targets:
                    image.store.save_heatmap(
                        Kept(Heatmap(target, values, 4, mpp=0.5), image.heatmap_stamp(target))
                    )

            image.store.release()

        def timed(action) -> float:
            """Until nothing is left to do, and the picture is drawn."""
            start = time.perf_counter()
            action()
            while session.jobs:
                QApplication.processEvents()
                time.sleep(0.001)
            QApplication.processEvents()
            viewer.screenshot(flash=False)
            return time.perf_counter() - start

        rounds = [
            {name: timed(lambda image=image: workspace.go_to(image)) for name, image in images.items()}
            for _ in range(6)
        ]
        bare, _, full = (statistics.median(each[name] for each in rounds[1:]) for name in COUNTS)
        print(
            f"Returning: {full:.2f} s with 500,000 nuclei, {bare:.2f} s bare: "
            f"{full / bare:.2f} times (aim: 2)"
        )
        corrections = []
        for name in list(COUNTS)[1:]:
            timed(lambda name=name: workspace.go_to(images[name]))
            timed(lambda: session.look_at((SIDE_PX / 2, SIDE_PX / 2), 700))
            places = [np.array([SIDE_PX / 2, SIDE_PX / 2 + PITCH_PX * step]) for step in range(11)]
            corrections.append(
                statistics.median(timed(lambda at=at: panel.parts.marking.reject(at)) for at in places)
            )
            assert len(project.rejected(images[name])) == len(places)
        few, many = corrections
        print(
            f"Rejecting a cell: {many:.3f} s among 500,000, {few:.3f} s among 5,000: {many / few:.2f} times"
        )
        session.close()
        viewer.close()


if __name__ == "__main__":
    main()
