"""Whole slides: opening, growth with the tissue, two cores, and speed beside a random forest.

    xvfb-run -a python -m benchmarks.whole_slides [--model M.cfm]... [network] [open] [growth] [cores]
    [forest]

Each map is made in a new process with an empty cache, and timed from opening the slide to the saved files.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.assembled_slides import assemble_slide
from benchmarks.common import machine, reference_data
from napari_cfm.annotations.cells import Cells
from napari_cfm.base.geometry import Window
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.wordmap import BLOCK_PX
from napari_cfm.models.version1.cells import CellFinder
from napari_cfm.slides.open import open_slide

TARGETS = ("cancer", "lymphocyte")
VERSION_1_MODEL = Path(__file__).parents[1] / "tests" / "models" / "models-v1" / "starter.cfm"
CANVAS_PX = 20_000
SMALL, LARGE = Window(3000, 3000, 6200, 7000), Window(3000, 3000, 13_000, 15_800)  # 12.8 and 128 megapixels
MEDIUM = Window(3000, 3000, 9000, 9000)
FORESTS = {
    "The accuracy benchmarks' forest": {"n_estimators": 100, "class_weight": "balanced"},
    "A light forest": {"n_estimators": 50, "max_depth": 10},
}


def megapixels(window: Window) -> float:
    return window.shape[0] * window.shape[1] / 1e6


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """Linux's `ru_maxrss` would start at the parent's size."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def use_cores(count: int) -> None:
    os.environ["CFM_THREADS"] = str(count)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def time_maps(path: Path, model_paths: list[Path], cores: int) -> tuple[float, float]:
    """Seconds, and peak memory in GB."""
    use_cores(cores)
    from napari_cfm.heatmaps.compute import compute_heatmaps
    from napari_cfm.heatmaps.files import write_heatmap
    from napari_cfm.models.cell.starter import starter_model
    from napari_cfm.models.store import load_model
    from napari_cfm.slides.slide import Slide

    models = [load_model(each) for each in model_paths] or [starter_model()]
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        os.environ["CFM_CACHE_DIR"] = folder
        compute_heatmaps(models, Slide.from_array(open_slide(path).read(Window(3000, 3000, 3200, 3200)), 0.5))
        start = time.perf_counter()  # the compiled kernels are loaded now
        for target, heatmap in compute_heatmaps(models, open_slide(path), targets=TARGETS).items():
            write_heatmap(Path(folder, f"{target}.ome.tif"), heatmap)
        return time.perf_counter() - start, peak_gb()


def time_parts(
    path: Path, model_path: Path | None, with_cells: bool, precision: str, cores: int = 2, organ: str = ""
) -> tuple[float, float, float]:
    """Seconds for the tissue map and for everything, from opening to the saved files; and
    peak memory in GB.
    """
    use_cores(cores)
    os.environ["CFM_PRECISION"] = precision
    from napari_cfm import find_nuclei, load_model, starter_model, write_cells, write_nuclei
    from napari_cfm.heatmaps.compute import HeatmapRun
    from napari_cfm.heatmaps.files import write_heatmap
    from napari_cfm.models.network.calls import tissue_calls
    from napari_cfm.results.analysing import find_along
    from napari_cfm.scores.compartments import write_compartments
    from napari_cfm.scores.tumour import TumourAreas
    from napari_cfm.slides.slide import Slide
    from napari_cfm.tissue.finding import tissue_of

    model = load_model(model_path) if model_path else starter_model(organ)

    def analyse(slide: Slide, folder: Path) -> None:
        run = HeatmapRun([model], slide, targets=TARGETS)
        find_along(run, slide, model if with_cells else None, lambda nuclei: None)
        for _ in run.fill():
            pass
        for target, heatmap in run.finished().items():
            write_heatmap(folder / f"{target}.ome.tif", heatmap)
        if with_cells and model_path is None:
            write_cells(folder / "cells.csv", (nuclei := find_nuclei(slide, model)).cells)
            write_nuclei(folder / "nuclei.ome.tif", nuclei, slide)
            if calls := tissue_calls(slide, organ):
                areas = TumourAreas(nuclei, slide, calls=calls)
                write_compartments(folder / "compartments.ome.tif", slide, areas.codes, areas.downsample, [])
        elif with_cells:  # by its own detector, and without the outlines that the network would add
            finder = CellFinder(model, slide)
            blocks = tissue_of(slide).blocks(1, BLOCK_PX)
            write_cells(
                folder / "cells.csv",
                Cells(np.vstack([each[0] for each in parallel_map(finder.cells, blocks)]), "cell"),
            )

    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        os.environ["CFM_CACHE_DIR"] = folder
        analyse(Slide.from_array(open_slide(path).read(Window(3000, 3000, 3200, 3200)), 0.5), Path(folder))
        start = time.perf_counter()  # the compiled kernels are loaded now
        tissue_of(slide := open_slide(path))
        mapped = time.perf_counter() - start
        analyse(slide, Path(folder))
        return mapped, time.perf_counter() - start, peak_gb()


def time_decoding(path: Path, tissue: Window) -> float:
    use_cores(2)
    open_slide(path).read(Window(0, 0, 16, 16))
    start, slide = time.perf_counter(), open_slide(path)
    for _ in parallel_map(slide.read, tissue.blocks(BLOCK_PX)):
        pass
    return time.perf_counter() - start


def against_version_1(path: Path, tissue: Window) -> None:
    floor = in_new_process(time_decoding, path, tissue)
    print(f"{megapixels(tissue):.0f} Mpx of tissue; decoding alone takes {floor:.1f} s")
    for name, with_cells in (("Heatmaps", False), ("Heatmaps, cells and outlines", True)):
        older = in_new_process(time_parts, path, VERSION_1_MODEL, with_cells, "int8")[1]
        for precision in ("int8", "float"):
            mapped, seconds, peak = in_new_process(time_parts, path, None, with_cells, precision)
            print(
                f"{name}, {precision}: {seconds:.1f} s against {older:.1f} s, "
                f"{older / seconds:.1f} times faster (aim: 4); "
                f"{seconds / floor:.1f} times decoding; {peak:.2f} GB; "
                f"the tissue map adds {mapped / (seconds - mapped):.0%}",
                flush=True,
            )


def time_forest(path: Path, settings: dict) -> float:
    """Seconds for scikit-image's filter bank and a forest on the tissue alone; nothing is saved."""
    use_cores(2)
    from skimage.feature import multiscale_basic_features
    from sklearn.ensemble import RandomForestClassifier

    from napari_cfm.project.reading import read_cases

    def features(pixels: np.ndarray) -> np.ndarray:
        return multiscale_basic_features(pixels, channel_axis=-1, workers=1)

    samples, classes = [], []
    for case in read_cases(reference_data() / "breast" / "manifest.csv")[::10]:
        image = case.open()
        at = np.minimum(np.rint(case.cells.positions).astype(int), np.subtract(image.shape, 1))
        samples.append(features(image.read(Window.whole(image.shape)))[tuple(at.T)])
        classes.append(case.cells.classes)
    forest = RandomForestClassifier(**settings, random_state=0).fit(np.vstack(samples), np.hstack(classes))

    def predict(block: Window) -> np.ndarray:
        padded = block.grown(32)
        described = features(slide.read(padded))[block.within(padded)]
        return forest.predict_proba(described.reshape(-1, described.shape[-1]))

    start = time.perf_counter()
    slide = open_slide(path)
    for _ in parallel_map(predict, SMALL.blocks(1000)):
        pass
    return time.perf_counter() - start


def time_opening(paths: list[Path]) -> list[float]:
    """Median seconds from asking for each slide to its picture in a real window."""
    import napari
    from qtpy.QtWidgets import QApplication

    from napari_cfm.project.user_data import set_preference
    from napari_cfm.widgets.controllers.analysis import ON_OPENING
    from napari_cfm.widgets.shell.panel import dock_panel

    os.environ["CFM_DATA_DIR"] = os.environ["CFM_CACHE_DIR"] = str(paths[0].parent / "user")
    set_preference(ON_OPENING, False)
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    parts = dock_panel(viewer).parts
    session = parts.session

    def show(path: Path) -> float:
        start = time.perf_counter()
        parts.opener.open(path)
        while session.slide is None or session.slide.path != path:
            QApplication.processEvents()
            time.sleep(0.001)
        QApplication.processEvents()
        picture = viewer.screenshot(flash=False)
        seconds = time.perf_counter() - start
        assert np.mean(picture[..., 0] > picture[..., 1] + 10.0) > 0.1, "no tissue is on the screen"
        return seconds

    rounds = [[show(path) for path in paths] for _ in range(6)][1:]  # the first loads the libraries
    viewer.close()
    return [statistics.median(each) for each in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["network", "open", "growth", "cores", "forest"])
    parser.add_argument("--model", type=Path, action="append", default=[], help="by default the starter")
    arguments = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as folder:

        @cache
        def slide(tissue: Window, side_px: int = CANVAS_PX) -> Path:
            return assemble_slide(Path(folder, f"{side_px} {tissue.shape}.svs"), side_px, tissue)

        @cache
        def mapped(tissue: Window, cores: int = 2) -> tuple[float, float]:
            seconds, peak = in_new_process(time_maps, slide(tissue), arguments.model, cores)
            size = megapixels(tissue)
            print(
                f"  {size:.1f} Mpx, {cores} cores: {seconds:.1f} s, {size / seconds:.2f} Mpx/s, {peak:.2f} GB"
            )
            return seconds, peak

        if "network" in arguments.parts:
            against_version_1(slide(LARGE), LARGE)
        if "open" in arguments.parts:
            paths = [
                slide(Window(*[side // 10] * 2, *[side * 9 // 10] * 2), side) for side in (10_000, 100_000)
            ]
            small, large = in_new_process(time_opening, paths)
            print(
                f"Opening 100,000 / 10,000 px: {large:.2f} s / {small:.2f} s = {large / small:.2f} (aim: 2)"
            )
        if "growth" in arguments.parts:
            longer, larger = np.divide(mapped(LARGE), mapped(SMALL))
            print(f"Ten times the tissue: {longer:.1f} x the time (aim: 11), {larger:.2f} x the memory (1.3)")
            print(f"15 x 15 mm at that rate: {900 / megapixels(LARGE) * mapped(LARGE)[0] / 60:.1f} minutes")
        if "cores" in arguments.parts:
            print(f"Two cores: {mapped(MEDIUM, 1)[0] / mapped(MEDIUM)[0]:.2f} x as fast as one (aim: 1.7)")
        if "forest" in arguments.parts:
            for name, settings in FORESTS.items():
                seconds = in_new_process(time_forest, slide(SMALL), settings)
                rate, ratio = megapixels(SMALL) / seconds, seconds / mapped(SMALL)[0]
                print(f"{name}: {seconds:.1f} s, {rate:.2f} Mpx/s. We are {ratio:.1f} x as fast (aim: 5)")


if __name__ == "__main__":
    main()
