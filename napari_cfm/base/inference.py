"""Running a shipped network with onnxruntime."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.base import old_qt
from napari_cfm.base.errors import CfmError


def run_network(stem: Path, image: np.ndarray) -> list[np.ndarray]:
    """uint8 (rows, columns, channels) outputs for such an input. It uses one core, and is thread-safe.

    `CFM_PRECISION=float` takes `<stem>.float.onnx` instead of `<stem>.int8.onnx`, where there is one.
    """
    path = stem.with_name(f"{stem.name}.{precision()}.onnx")
    if not path.exists():
        path = stem.with_name(f"{stem.name}.int8.onnx")
    return [output[0] for output in _session(path).run(None, {"input": image[None]})]


def precision() -> str:
    return "float" if os.environ.get("CFM_PRECISION") == "float" else "int8"


@cache
def _session(path: Path) -> Any:
    return session_of(path.read_bytes())


def session_of(graph: bytes) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnxruntime
    except ImportError as error:
        raise CfmError(
            old_qt.advice()
            or f"onnxruntime, which runs the networks, cannot be loaded ({error}). Install napari-cfm again; "
            "on Windows it also needs Microsoft's Visual C++ runtime."
        ) from error
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False  # it would keep a plan, and its memory, for every size of input
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
