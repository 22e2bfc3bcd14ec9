"""The one way from any model and a slide to evidence per pixel."""

import threading
from collections.abc import Sequence

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, silent
from napari_cfm.models.cell.evidence import CellEvidence
from napari_cfm.models.cell.model import NetworkModel
from napari_cfm.models.kernel.molecular import word_counts
from napari_cfm.models.marker.evidence import SpotEvidence
from napari_cfm.models.marker.model import SpotModel
from napari_cfm.models.model import KernelModel, Model
from napari_cfm.models.version1.evidence import WordCellEvidence
from napari_cfm.models.version1.model import WordCellModel
from napari_cfm.relevance.histogram_evidence import MolecularEvidence, TileEvidence
from napari_cfm.relevance.pixel_evidence import LinearPixels, PixelEvidence, WordPixels
from napari_cfm.slides.pyramid import block_means
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

VIEWS = ("model", "paper", "lrp")
_Source = CellEvidence | WordCellEvidence | TileEvidence | PixelEvidence


class Explainer:
    """Evidence for any window of analysis pixels; windows agree where they overlap. Thread-safe.

    Args:
        view: "model" is one scale for all images. "paper" scales each tile by its own maximum; a cell
            model has no tiles, and looks the same in both. "lrp" passes the scores back through the network
            to the pixels; the paper's models have no network, and their "model" view is that already.
        counts: a molecular model's `word_counts` of the slide, if they are known.
        targets: those that will be read. Where it saves time, the others are left at 0.
    """

    def __init__(
        self,
        model: Model,
        slide: Slide,
        view: str = "model",
        counts: np.ndarray | None = None,
        targets: Sequence[str] = (),
    ) -> None:
        if view not in VIEWS:
            raise CfmError(f"{view!r} is not a known view. Choose model, paper or lrp.")
        self.model, self.slide, self.view, self.counts = model, slide, view, counts
        self.targets = model.card.targets
        self.wanted = (
            tuple(name for name in self.targets if name in targets)
            if view == "lrp" and targets
            else self.targets
        )
        self.downsample = model.downsample_for(slide)
        self.shape = slide.shape_at(self.downsample)
        self._source: _Source | None = None
        self._lock = threading.Lock()

    def prepare(self, progress: Progress = silent) -> None:
        """Do what all windows share. For a molecular model that is a pass over the image, into `counts`."""
        with self._lock:
            if self._source is None:
                tissue_of(self.slide, progress)
                self._source = self._source_for(self.model, progress)

    def _source_for(self, model: Model, progress: Progress) -> _Source | None:
        slide, is_lrp = self.slide, self.view == "lrp"
        if isinstance(model, NetworkModel) and is_lrp:
            return LinearPixels(model, slide, [self.targets.index(name) for name in self.wanted])
        if isinstance(model, NetworkModel):
            return SpotEvidence(model, slide) if isinstance(model, SpotModel) else CellEvidence(model, slide)
        if isinstance(model, WordCellModel):
            return WordCellEvidence(model, slide)
        assert isinstance(model, KernelModel)
        if model.card.kind == "tile":
            words = TileEvidence(model, slide)
        elif tissue_of(slide).has_tissue:
            if self.counts is None:
                self.counts = word_counts(slide, model.vocabulary, progress)
            words = MolecularEvidence(model, slide, np.asarray(self.counts))
        else:
            return None
        return WordPixels(model, slide, words) if is_lrp and model.vocabulary.recipe.network else words

    def evidence(self, window: Window) -> np.ndarray:
        """float32 (targets, rows, columns) in [-1, 1]; 0 where nothing is analysed, and beyond the image."""
        values = self._read(window, "on_paper_scale" if self.view == "paper" else "on_model_scale")
        return self._on_tissue(values, Window(*map(int, window)), 1)

    def reduced(self, window: Window, by: int) -> np.ndarray:
        """`evidence` as means over squares, for a window inside the image that starts at
        a multiple of `by`.
        """
        self.prepare()
        if by == 4 and isinstance(self._source, CellEvidence):
            return self._on_tissue(self._source.by_quarter(window), covering(window, 1 / by), by)
        return np.stack([block_means(plane, by) for plane in self.evidence(window)])

    def _on_tissue(self, values: np.ndarray, window: Window, by: int) -> np.ndarray:
        tissue = tissue_of(self.slide)
        if not window.is_empty:
            values[:, ~tissue.read(tissue.analysed, window, self.downsample * by)] = 0
        return values

    def raw(self, window: Window) -> np.ndarray:
        """As `evidence`, but unscaled: the relevance that adds up to the score."""
        return self._read(window, "raw")

    def _read(self, window: Window, reading: str) -> np.ndarray:
        self.prepare()
        window = Window(*map(int, window))
        inside = window.overlap(Window.whole(self.shape))
        result = np.zeros((len(self.targets), *window.shape), np.float32)
        if not inside.is_empty and self._source is not None:
            result[(slice(None), *inside.within(window))] = getattr(self._source, reading)(inside)
        return result
