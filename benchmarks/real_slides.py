"""Speed on whole slides of the atlas, beside release da8ae26 and InstanSeg's network.

    xvfb-run -a python -m benchmarks.real_slides [release] [tissue] [large] [instanseg] [outlines] [cluster]

The slides are first copied to SVS files, as scanners write them. Each time is from a new process with an
empty cache, from opening the slide to the saved files. `instanseg` needs `pip install instanseg-torch`.
"""

import ast
import filecmp
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from benchmarks.assembled_slides import assemble_slide, copy_as_svs
from benchmarks.common import machine, reference_data
from benchmarks.whole_slides import CANVAS_PX, LARGE, in_new_process, megapixels, time_parts, use_cores
from training import public

RELEASE = "da8ae26"
MIDDLING, GREAT = "crohn-colonoscopic-biopsy-HE1", "PDAC-benign-vs-malignant-HE"
SMALL = "metaplasia-HE", "insidious-lymph-node-metastasis-HE", "celiac-disease-HE"
ROUNDS = 2


class Runs:
    def __init__(self, folder: Path) -> None:
        self.folder, self.slide, self.ours, self.released = (
            folder,
            *map(cache, (self._slide, self._ours, self._released)),
        )

    def _slide(self, name: str) -> Path:
        if name == "assembled":
            return assemble_slide(self.folder / "assembled.svs", CANVAS_PX, LARGE)
        [found] = [each for each in public.atlas(reference_data()) if each.name == name]
        return copy_as_svs(found.open(), self.folder / f"{name}.svs")

    def _ours(self, name: str, cores: int = 2, organ: str = "") -> tuple[float, float]:
        """Seconds and GB for heatmaps, cells and outlines; with an organ, for its compartments too."""
        arguments = self.slide(name), None, True, "int8", cores, organ
        return min(in_new_process(time_parts, *arguments)[1:] for _ in range(1 if name == GREAT else ROUNDS))

    def _released(self, name: str) -> tuple[float, float]:
        """The same by the release's own benchmark."""
        if not (tree := self.folder / RELEASE).exists():
            tree.mkdir()
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[1])
            subprocess.run(["tar", "x"], input=archive, cwd=tree, check=True)
        code = (
            "import sys, pathlib, benchmarks.whole_slides as own; "
            "print(own.time_parts(pathlib.Path(sys.argv[1]), None, True, 'int8'))"
        )
        command, settings = [sys.executable, "-c", code, self.slide(name)], os.environ | {"PYTHONPATH": ""}
        outputs = (subprocess.check_output(command, cwd=tree, env=settings) for _ in range(ROUNDS))
        return min(ast.literal_eval(each.decode())[1:] for each in outputs)


def release(runs: Runs) -> None:
    for name in ("assembled", MIDDLING):
        (ours, peak), (theirs, their_peak), (alone, _) = (
            runs.ours(name),
            runs.released(name),
            runs.ours(name, 1),
        )
        print(
            f"{name}: {ours:.1f} s and {peak:.2f} GB against {theirs:.1f} s and {their_peak:.2f} GB, "
            f"{theirs / ours:.2f} times faster (aim: 1.3); two cores {alone / ours:.2f} times one (1.8)"
        )


def time_compartments(path: Path) -> float:
    use_cores(2)
    from napari_cfm.cli.main import run

    with tempfile.TemporaryDirectory() as folder:
        os.environ["CFM_CACHE_DIR"] = folder
        small = reference_data() / "public" / "samples" / "adeno_6_he.jpg"
        for image, more in ((small, ["--mpp", "0.7"]), (path, [])):  # the first loads the kernels
            start = time.perf_counter()
            assert not run(["compartments", str(image), "--organ", "colon", "--out", folder, *more])
        return time.perf_counter() - start


def tissue(runs: Runs) -> None:
    both, cells, theirs = (
        runs.ours(MIDDLING, 2, "colon")[0],
        runs.ours(MIDDLING)[0],
        runs.released(MIDDLING)[0],
    )
    alone = min(in_new_process(time_compartments, runs.slide(MIDDLING)) for _ in range(ROUNDS))
    print(f"Compartments alone: {alone:.1f} s, {alone / cells:.2f} times the cells (aim: 0.5)")
    print(f"With the cells: {both:.1f} s, {both / theirs:.2f} times the release's cells (aim: 1.3)")


def large(runs: Runs) -> None:
    (seconds, peak), (alone, _) = runs.ours(GREAT), runs.ours(GREAT, 1)
    print(f"24 x 18 mm: {seconds:.0f} s, {peak:.2f} GB (aim: 1.5); two cores {alone / seconds:.2f} times one")


def time_instanseg() -> float:
    """Seconds a megapixel, for its bright-field network with random weights, which cost the same."""
    use_cores(2)
    import torch
    from instanseg.utils.models.InstanSeg_UNet import InstanSeg_UNet

    network = InstanSeg_UNet(3, [[2, 2, 1]], layers=[256, 128, 64, 32], norm="BATCH").eval()
    network, tile, times = network.to(memory_format=torch.channels_last), torch.rand(1, 3, 512, 512), []
    torch.set_num_threads(2)
    with torch.inference_mode():
        for _ in range(6):
            start = time.perf_counter()
            network(tile)
            times.append(time.perf_counter() - start)
    return min(times) / 512**2 * 1e6


def instanseg(runs: Runs) -> None:
    theirs, ours = in_new_process(time_instanseg) * megapixels(LARGE), runs.ours("assembled")[0]
    print(f"InstanSeg's network alone: {theirs:.0f} s at its rate, {theirs / ours:.0f} times ours (aim: 35)")


def time_outlines(paths: list[Path]) -> list[tuple[float, float]]:
    """For each slide, the seconds until its picture is drawn, and until outlines are, at 500 µm across."""
    import napari
    from qtpy.QtWidgets import QApplication

    from napari_cfm import open_slide
    from napari_cfm.widgets.shell.panel import dock_panel

    os.environ["CFM_DATA_DIR"] = os.environ["CFM_CACHE_DIR"] = tempfile.mkdtemp(dir=paths[0].parent)
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    panel = dock_panel(viewer)
    parts, session, times = panel.parts, panel.session, []
    parts.workspace.study().change_recipe(organ="breast")
    panel.show_tab("Analyse")

    def drawn_once(is_ready) -> float:
        end = time.monotonic() + 60
        while not is_ready():
            assert time.monotonic() < end, "nothing was drawn within a minute"
            QApplication.processEvents()
            time.sleep(0.001)
        QApplication.processEvents()
        viewer.screenshot(flash=False)
        return time.perf_counter()

    for path in paths:
        overview, reduced = (slide := open_slide(path)).thumbnail(200)
        stained = divmod(int(cv2.blur(np.ptp(overview, axis=2), (5, 5)).argmax()), overview.shape[1])
        start = time.perf_counter()
        parts.opener.open(path)
        opened = drawn_once(lambda path=path: session.slide is not None and session.slide.path == path)
        session.look_at([(each + 0.5) * reduced for each in stained], 500 / slide.mpp)
        outlined = drawn_once(lambda: parts.outlines.early_layer is not None)
        times.append((opened - start, outlined - start))
    session.close()
    viewer.close()
    return times


def outlines(runs: Runs) -> None:
    names = *SMALL[1:], MIDDLING, GREAT
    times = in_new_process(time_outlines, [runs.slide(name) for name in names])
    for name, (opened, outlined) in zip(names, times, strict=True):
        print(f"{name}: opens in {opened:.2f} s; outlines after {outlined / opened:.1f} times that (aim: 3)")


def cluster(runs: Runs) -> None:
    """Two workers get a folder of slides, and one of them is killed while it works."""
    from distributed import Client

    from tests.heatmaps.test_cluster import loopback_cluster

    (slides := runs.folder / "slides").mkdir()
    for name in SMALL:
        (slides / f"{name}.svs").hardlink_to(runs.slide(name))

    def started(out: str, *more: str) -> subprocess.Popen:
        command = [sys.executable, "-m", "napari_cfm", "cells", slides, "--out", runs.folder / out, *more]
        settings = os.environ | {"CFM_CACHE_DIR": str(runs.folder / f"cache {out}")}
        return subprocess.Popen(command, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    assert not started("here").wait()
    with loopback_cluster(runs.folder / "cache workers") as (address, workers), Client(address) as client:
        process = started("there", "--scheduler", address)
        while not all(client.processing().values()):
            assert process.poll() is None, "the workers were never both busy"
            time.sleep(0.05)
        time.sleep(1)
        workers[0].kill()
        assert not process.wait()
    names = [each.name for each in (runs.folder / "here").glob("*.cells.csv")]
    same = filecmp.cmpfiles(runs.folder / "here", runs.folder / "there", names, shallow=False)[0]
    print(f"After a worker was killed, {len(same)} of {len(names)} slides have the same cells, byte for byte")


def main(parts: list[str]) -> None:
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        runs = Runs(Path(folder))
        for part in (release, tissue, large, instanseg, outlines, cluster):
            if not parts or part.__name__ in parts:
                part(runs)
                sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
