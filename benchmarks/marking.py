"""What a click costs in a large project, beside a bare napari points layer; and what saving it costs.

Run `python -m benchmarks.marking`; without a screen, under `xvfb-run -a`.
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.common import machine
from napari_cfm.annotations.classes import DEFAULT_CLASSES
from napari_cfm.project import user_data
from napari_cfm.project.project import Project
from napari_cfm.widgets.controllers.analysis import ON_OPENING

SIDE_PX = 4000
ON_IMAGE = 50_000
CLICKS = 15
EDITS = 400
RANDOM = np.random.default_rng(0)


def seconds(action: Callable[..., object], *arguments: Any) -> float:
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def filled_project(folder: Path, counts: list[int]) -> Project:
    """Cells lie below row 100, so that a click above it always adds one."""
    with Project.create(folder) as project:
        for number, count in enumerate(counts):
            image = project.add_image(folder.parent / f"{number}.png", mpp=0.5)
            positions = RANDOM.uniform(100, SIDE_PX - 1, (count, 2)).round(1)
            project.add_cells(positions, RANDOM.choice(DEFAULT_CLASSES, count), image=image)
    return Project.open(folder)


def time_clicks(folder: Path) -> None:
    """Real mouse clicks, taking turns in one window. Only the layer that is clicked on is visible."""
    import napari
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QApplication

    from napari_cfm.widgets.shell.panel import dock_panel

    Image.new("RGB", (SIDE_PX, SIDE_PX), "pink").save(folder / "0.png")
    filled_project(folder / "clicks", [ON_IMAGE] * 4).close()
    user_data.set_preference(ON_OPENING, False)
    viewer = napari.Viewer()
    panel = dock_panel(viewer)
    session = panel.session
    panel.parts.workspace.open_project(folder / "clicks")
    while session.jobs:
        QTest.qWait(20)
    panel.open("teach")
    panel.analyse.trainer.state.is_live = False
    ours = panel.parts.marking.cells.layer
    bare = viewer.add_points(np.array(ours.data), size=7, **session.placement())
    QTest.qWait(500)  # for the window to take its size
    session.look_at((50, SIDE_PX / 2), 500)
    canvas = viewer.window._qt_viewer.canvas.native

    def click(number: int) -> None:
        at = QPoint(canvas.width() // 2 + 20 * (number - CLICKS // 2), canvas.height() // 2)
        QTest.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=at)

    def draw() -> None:
        canvas.repaint()
        QApplication.processEvents()

    times: dict[Any, list[tuple[float, float]]] = {ours: [], bare: []}
    for number in range(CLICKS):
        for layer, mode in ((ours, "pan_zoom"), (bare, "add")):
            ours.visible, bare.visible = layer is ours, layer is bare
            viewer.layers.selection.active, layer.mode = layer, mode
            QTest.qWait(100)
            handled = seconds(click, number)
            times[layer].append((handled, handled + seconds(draw)))
    on_disk = Project.open(folder / "clicks", read_only=True)
    counts = len(on_disk.cells(1)), len(ours.data), len(bare.data)
    assert counts == (ON_IMAGE + CLICKS,) * 3, f"clicks went astray: {counts}"
    viewer.close()
    print(f"A click, with {4 * ON_IMAGE:,} cells in the project and {ON_IMAGE:,} on the image")
    medians = (np.median(times[layer], axis=0) for layer in (ours, bare))
    for title, mine, theirs in zip(("handled and saved", "and drawn"), *medians, strict=True):
        print(f"  {title}: {mine * 1e3:.0f} ms; bare layer {theirs * 1e3:.0f} ms; ratio {mine / theirs:.2f}")


def time_saving(folder: Path) -> None:
    sizes = {"small": [100], "large": [ON_IMAGE] * 4, "many images": [400] * 500}
    projects = {name: filled_project(folder / name, counts) for name, counts in sizes.items()}
    saving: dict[str, list[float]] = {name: [] for name in sizes}
    editing: dict[str, list[float]] = {name: [] for name in sizes}

    def time_its_saving(name: str) -> None:
        storage: Any = projects[name]._storage
        record = storage.record
        storage.record = lambda *arguments: saving[name].append(seconds(record, *arguments))

    for name in sizes:
        time_its_saving(name)
    for name in list(sizes) * 4:
        editing[name] += [seconds(projects[name].add_cells, [(5, 5)], "cancer") for _ in range(EDITS // 4)]
    print("Saving one edit")
    for name, counts in sizes.items():
        size = (projects[name].folder / "journal.jsonl").stat().st_size / EDITS
        projects[name].close()
        opening = seconds(lambda path: Project.open(path).close(), folder / name)
        saved, whole = np.median(saving[name]), np.median(editing[name])
        print(
            f"  {sum(counts):,} cells on {len(counts):,} images: {saved * 1e3:.3f} ms "
            f"(ratio {saved / np.median(saving['small']):.2f}), {size:.0f} bytes; "
            f"with the change in memory {whole * 1e3:.2f} ms; "
            f"opening {opening:.2f} s"
        )


def main() -> None:
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        os.environ["CFM_DATA_DIR"] = os.environ["CFM_CACHE_DIR"] = str(Path(folder, "user"))
        time_saving(Path(folder))
        time_clicks(Path(folder))


if __name__ == "__main__":
    main()
