"""Heatmaps of one megapixel of real tissue, beside VLFeat's SIFT alone, and live learning beside a forest.

python -m benchmarks.speed [heatmaps] [live] [words] [memory]
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks import vlfeat
from benchmarks.common import breast_cases, machine, private_cache
from benchmarks.forest import filter_bank, fit_forest, marked_pixels
from napari_cfm.annotations.cells import Cells
from napari_cfm.base.geometry import Window
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.descriptors import Patch, margin_px
from napari_cfm.features.recipe import FeatureType
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.kernel.molecular import learn_molecular_vocabulary, word_counts
from napari_cfm.models.store import save_model
from napari_cfm.models.training import train
from napari_cfm.project.cases import Case
from napari_cfm.slides.slide import Slide

SIDE_PX, CROP_PX = 1000, 500
SCALES = (1.5, 2.0, 2.5)
WHOLE = Window(0, 0, SIDE_PX, SIDE_PX)


def mosaic(cases, across):
    """A square of crops as one case, with their cells."""
    pixels, cells = np.empty((across * CROP_PX, across * CROP_PX, 3), np.uint8), Cells()
    for place, case in zip(np.ndindex(across, across), cases, strict=False):
        corner = np.multiply(place, CROP_PX)
        pixels[Window(*corner, *(corner + CROP_PX)).slices] = case.open().read(Window(0, 0, CROP_PX, CROP_PX))
        own = case.cells[(case.cells.positions < CROP_PX - 1).all(axis=1)]
        cells += Cells(own.positions + corner, own.classes)
    return Case(slide=Slide.from_array(pixels, 0.5), cells=cells)


def seconds(work, repeats=3):
    """The median of cold runs: the disk cache is empty each time."""
    times = []
    for _ in range(repeats):
        with private_cache():
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return float(np.median(times))


def for_each_quarter(slide, describe):
    """Both SIFTs get the same patches and grid points, on the same threads."""

    def work(quarter):
        margin = margin_px([FeatureType(parts=("sift",), scale=max(SCALES), words=4, channels="red-blue")])
        points = np.mgrid[1:CROP_PX:3, 1:CROP_PX:3].reshape(2, -1).T + margin
        describe(slide.read(quarter.grown(margin)), np.ascontiguousarray(points))

    return lambda: list(parallel_map(work, WHOLE.blocks(CROP_PX)))


def their_sift(pixels, points):
    for channel in (0, 2):
        vlfeat.sift(pixels[..., channel], points, SCALES)


def our_sift(pixels, points):
    patch = Patch(pixels, points)
    for scale in SCALES:
        patch.describe(FeatureType(parts=("sift",), scale=scale, words=4, channels="red-blue"))


def word_products(vocabulary):
    """Only the matrix products that assign one megapixel's descriptors to words."""
    batches = (SIDE_PX // vocabulary.recipe.step_px) ** 2 // 512
    pairs = [(np.ones((512, c.shape[1]), np.float32), np.ascontiguousarray(c.T)) for c in vocabulary.centres]

    def work(_):
        for _ in range(batches // 8):
            for descriptors, centres in pairs:
                descriptors @ centres

    return lambda: list(parallel_map(work, range(8)))


def heatmaps(cases, models):
    pixels = mosaic(cases[::20], 2).open().read(WHOLE)
    slide = Slide.from_array(pixels, 0.5)
    baseline = seconds(for_each_quarter(slide, their_sift), repeats=1)
    ours = seconds(for_each_quarter(slide, our_sift))
    print(f"VLFeat's SIFT {baseline:.1f} s; ours {ours:.2f} s: {baseline / ours:.0f} times faster")
    for name, model in models.items():
        taken = seconds(lambda model=model: compute_heatmaps(model, Slide.from_array(pixels, 0.5)))
        print(f"{name} heatmap {taken:.2f} s: {baseline / taken:.0f} times faster than VLFeat's SIFT")
        if model.card.kind == "tile":
            print(f"  {taken / seconds(word_products(model.vocabulary)):.1f} times the word products")


def live(cases):
    case = mosaic(sorted(cases, key=lambda case: -len(case.cells)), 2)
    case = replace(case, cells=case.cells[np.random.default_rng(0).permutation(len(case.cells))])
    if len(case.cells) < 2010:
        sys.exit("The densest crops hold too few cells.")
    bank, spots = filter_bank(case.open()), marked_pixels(case)

    def refit_forest():
        forest = fit_forest(bank[tuple(spots[:2000].T)], case.cells.classes[:2000])
        forest.predict_proba(bank.reshape(-1, bank.shape[2]))

    baseline = seconds(refit_forest)
    print(f"Forest, refitted and predicted: {baseline:.2f} s")
    for name, base in (("from scratch", None), ("refining the starter", starter_model())):
        learner, times = LiveLearner(base), []
        for count in range(2000, 2010):
            start = time.perf_counter()
            learner.update([replace(case, cells=case.cells[:count])])
            compute_heatmaps(learner.model, case.open(), window=WHOLE)
            times.append(time.perf_counter() - start)
        taken = np.median(times[1:])
        print(f"Click to heatmap, {name}: {taken:.3f} s, {baseline / taken:.0f} times faster")


def words(cases):
    """A patient's histogram from 4,000 x 4,000 px, with the tissue map."""
    pixels, taken = mosaic(cases, 8).open().read(Window(0, 0, 4000, 4000)), {}
    for method in ("fast", "learnt"):
        vocabulary = learn_molecular_vocabulary([case.open() for case in cases[:10]], method)
        taken[method] = seconds(lambda own=vocabulary: word_counts(Slide.from_array(pixels, 0.5), own))
    print(
        f"Describing 16 megapixels: fast {taken['fast']:.2f} s, learnt {taken['learnt']:.2f} s: "
        f"{taken['fast'] / taken['learnt']:.1f} times faster"
    )


def memory(cases, models):
    """The peak of the `heatmap` command on 4,000 x 4,000 px, each in a process of its own."""
    pixels = mosaic(cases, 8).open().read(Window(0, 0, 4000, 4000))
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    for name, model in models.items():
        with tempfile.TemporaryDirectory() as temporary, private_cache():
            folder = Path(temporary)
            cv2.imwrite(str(folder / "large.png"), pixels[..., ::-1])
            save_model(model, folder / "model.cfm")
            options = ["--mpp", "0.5", "--model", folder / "model.cfm", "--out", folder]
            command = [sys.executable, "-m", "napari_cfm", "heatmap", folder / "large.png", *options]
            peak_kb = int(subprocess.check_output([sys.executable, "-c", watcher, *command]))
        print(f"{name} heatmap of 4,000 x 4,000 px: peak {peak_kb / 2**20:.2f} GB", flush=True)


def main(parts):
    print(machine())
    cases, models = breast_cases(), {}
    if {"heatmaps", "memory"} & set(parts):  # trained on all images, as a model's size decides its speed
        models = {method: train(cases, "cancer", method, validate=False) for method in ("paper", "fast")}
        models["cell"] = starter_model()
    if "heatmaps" in parts:
        heatmaps(cases, models)
    if "live" in parts:
        live(cases)
    if "words" in parts:
        words(cases)
    if "memory" in parts:
        memory(cases, models)


if __name__ == "__main__":
    main(sys.argv[1:] or ["heatmaps", "live", "words", "memory"])
