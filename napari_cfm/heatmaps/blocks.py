"""One block of evidence: from the disk cache, computed here, or computed on a cluster's worker."""

import threading
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base import cache
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import silent
from napari_cfm.slides.pyramid import block_means
from napari_cfm.slides.reference import SlideReference

_VERSION = version("napari-cfm")


def explainer_for(model: Any, slide: Any, view: str, counts: Any = None) -> Any:
    from napari_cfm.relevance.explainer import Explainer  # numba is slow to import

    return Explainer(model, slide, view=view, counts=counts)


class Block(NamedTuple):
    """A window of the analysis grid, to be kept `reduction` times smaller."""

    window: Window
    reduction: int

    @property
    def reduced(self) -> Window:
        top, left, bottom, right = self.window
        by = self.reduction
        return Window(top // by, left // by, -(-bottom // by), -(-right // by))

    def compute(self, explainer: Any) -> np.ndarray:
        """(targets, rows, columns). Reduced maps have half precision, so that a slide's fit the cache."""
        evidence = explainer.evidence(self.window)
        if self.reduction == 1:
            return evidence
        return np.stack([block_means(plane, self.reduction) for plane in evidence]).astype(np.float16)


class FinishedBlocks:
    """What an interrupted run resumes from."""

    def __init__(self, model: Any, slide: Any, view: str, downsample: float) -> None:
        self.key = "evidence", _VERSION, model.identity, slide.content_id, view, downsample

    def load(self, block: Block) -> np.ndarray | None:
        return (cache.load_arrays((*self.key, *block)) or {}).get("evidence")

    def store(self, block: Block, evidence: np.ndarray) -> None:
        cache.store_arrays((*self.key, *block), {"evidence": evidence}, is_result=block.reduction > 1)


class Order:
    """All that a worker needs besides the block. Each worker gets one copy, and makes its explainer once."""

    _lock = threading.Lock()

    def __init__(self, model: Any, slide: Any, view: str, counts: Any) -> None:
        from napari_cfm.models.store import model_to_bytes

        self._model, self._slide = model_to_bytes(model), SlideReference.to(slide)
        self._view, self._counts = view, counts
        self._explainer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explainer": None}  # workers pass orders on to each other

    def explainer(self) -> Any:
        from napari_cfm.models.store import model_from_bytes

        with self._lock:
            if self._explainer is None:
                made = explainer_for(
                    model_from_bytes(self._model), self._slide.open(), self._view, self._counts
                )
                made.prepare(silent)
                self._explainer = made
            return self._explainer


def compute_on_worker(task: tuple[int, Block], orders: list[Order]) -> np.ndarray:
    index, block = task
    return block.compute(orders[index].explainer())
