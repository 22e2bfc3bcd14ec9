"""One block of evidence: from the disk cache, computed here, or computed on a cluster's worker."""

import threading
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base import cache
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import silent
from napari_cfm.models.store import model_from_bytes, model_to_bytes
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.reference import SlideReference


class Block(NamedTuple):
    """A window of the analysis grid, to be kept `reduction` times smaller."""

    window: Window
    reduction: int

    @property
    def reduced(self) -> Window:
        top, left, bottom, right = self.window
        by = self.reduction
        return Window(top // by, left // by, -(-bottom // by), -(-right // by))

    def compute(self, explainer: Explainer) -> np.ndarray:
        """(targets, rows, columns). Reduced maps have half precision, so that a slide's fit the cache."""
        if self.reduction == 1:
            return explainer.evidence(self.window)
        return explainer.reduced(self.window, self.reduction).astype(np.float16)


class FinishedBlocks:
    """What an interrupted run resumes from."""

    def __init__(self, explainer: Explainer) -> None:
        model, slide = explainer.model, explainer.slide
        self.key = (
            "evidence",
            cache.RESULTS_VERSION,
            model.identity,
            slide.content_id,
            slide.mpp,
            slide.options.tissue_choices,
            explainer.view,
            explainer.downsample,
            *(explainer.wanted if explainer.wanted != explainer.targets else ()),
        )

    def load(self, block: Block) -> np.ndarray | None:
        return (cache.load_arrays((*self.key, *block)) or {}).get("evidence")

    def store(self, block: Block, evidence: np.ndarray) -> None:
        cache.store_arrays((*self.key, *block), {"evidence": evidence}, is_result=block.reduction > 1)


class Order:
    """All that a worker needs besides the block. Each worker gets one copy, and makes its explainer once."""

    _lock = threading.Lock()

    def __init__(self, explainer: Explainer) -> None:
        self._model, self._slide = model_to_bytes(explainer.model), SlideReference.to(explainer.slide)
        self._settings = explainer.view, explainer.counts, explainer.wanted
        self._explainer: Explainer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explainer": None}  # workers pass orders on to each other

    def explainer(self) -> Explainer:
        with self._lock:
            if self._explainer is None:
                made = Explainer(model_from_bytes(self._model), self._slide.open(), *self._settings)
                made.prepare(silent)
                self._explainer = made
            return self._explainer


def compute_on_worker(task: tuple[int, Block], orders: list[Order]) -> np.ndarray:
    index, block = task
    return block.compute(orders[index].explainer())
