"""What the benchmark scripts share."""

import os
import platform
import sys
from pathlib import Path

from napari_cfm.base.threads import thread_count


def reference_data() -> Path:
    folder = Path(os.environ.get("CFM_REFERENCE_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        sys.exit("The reference data is absent: point CFM_REFERENCE_DATA at it.")
    return folder


def machine() -> str:
    return f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}"
