"""An analysis straight after installing, when nothing is compiled yet, against the same one later.

xvfb-run -a python -m benchmarks.first_run
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import machine

SAMPLES = Path(__file__).parents[1] / "sample_data"
WINDOW = """
import sys, time
from pathlib import Path
from qtpy.QtWidgets import QApplication
from napari_cfm.widgets.shell.launch import launch

panel = launch([Path(sys.argv[1])], {})
session = panel.session
while session.jobs or panel.parts.outlines.overlay.layer is None:
    QApplication.processEvents()
    time.sleep(0.01)
session.viewer.screenshot(flash=False)
session.close()
"""
COMMAND = "-m", "napari_cfm"
ANALYSES = {
    "The window, until heatmaps and cells are shown": ["-c", WINDOW, SAMPLES / "he.ome.tif"],
    "cells --outlines": [*COMMAND, "cells", SAMPLES / "he.ome.tif", "--outlines", "--out", "out"],
    "score": [*COMMAND, "score", SAMPLES / "ki67.ome.tif"],
    "demo": [*COMMAND, "demo", "--out", "out"],
    "screen": [
        *(*COMMAND, "screen", SAMPLES / "cohort" / "manifest.csv"),
        *("--table", SAMPLES / "cohort" / "markers.csv", "--out", "out"),
    ],
}


def seconds(arguments: list, compiled: str) -> float:
    """With no saved features or results: only what is in the folder `compiled` is kept."""
    with tempfile.TemporaryDirectory() as folder:
        own = {"CFM_CACHE_DIR": f"{folder}/cache", "CFM_DATA_DIR": f"{folder}/data"}
        kept = dict.fromkeys(("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_CACHE_HOME"), compiled)
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | own | kept,
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - start


def main() -> None:
    print(machine())
    for name, arguments in ANALYSES.items():
        with tempfile.TemporaryDirectory() as compiled:
            first, later = seconds(arguments, compiled), seconds(arguments, compiled)
        print(
            f"{name}: {first:.1f} s at first, {later:.1f} s later: {first - later:.1f} s more (aim: 15)",
            flush=True,
        )


if __name__ == "__main__":
    main()
