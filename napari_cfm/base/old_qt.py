"""On Windows, PyQt5 brings an old C++ runtime, and onnxruntime does not start once that is loaded."""

import os
import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec


def load_onnxruntime_first() -> None:
    """Then both work. This is too late where napari was started first, and `advice` is for that."""
    if sys.platform == "win32" and "PyQt5" not in sys.modules and find_spec("PyQt5"):
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        with suppress(ImportError):  # it is reported when a network is needed
            import_module("onnxruntime")


def advice() -> str:
    """For when onnxruntime cannot be loaded. Empty unless PyQt5 is the likely cause."""
    if sys.platform == "win32" and "PyQt5" in sys.modules:
        return (
            "On Windows, PyQt5 stops onnxruntime, which runs the networks. "
            "Start the program with the command napari-cfm, or install napari with PyQt6."
        )
    return ""
