"""Whole heatmaps, block by block: tissue only, those in view first, and resumable."""

import hashlib
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_cfm.base.cluster import Cluster
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.wordmap import BLOCK_PX
from napari_cfm.heatmaps.blocks import Block, FinishedBlocks, Order, compute_on_worker
from napari_cfm.heatmaps.canvas import Canvas
from napari_cfm.heatmaps.footprint import Footprint
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.card import BY_CHANCE
from napari_cfm.models.model import Model, beats_chance
from napari_cfm.models.suitability import doubts_about
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.slide import ORDINARY_PX, Slide
from napari_cfm.tissue.finding import tissue_of

SLIDE_REDUCTION = 4  # 2 µm a pixel: a lymphocyte is still three or four across
_FULL_DETAIL_PX = 16 * 10**6  # of the analysis grid, for a part of a slide
_PREPARING = 0.03

Task = tuple[int, Block]


def compute_heatmaps(
    model: Model | Sequence[Model],
    slide: Slide,
    *,
    targets: Sequence[str] | None = None,
    window: Window | None = None,
    regions: Sequence[np.ndarray] = (),
    view: str = "model",
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> dict[str, Heatmap]:
    """The evidence for each target of a model, or of a list of models. Glass is neutral.

    Args:
        model: any model, or several.
        slide: the image.
        targets: which of them to map; by default all.
        window: the part to map, in pixels of the full-size image; by default all of it.
        regions: (k, 2) polygons of (row, column). If there are any, only their inside is mapped.
        view: "model" (one scale for all images), "paper" (each tile scaled by its own maximum), or "lrp"
            (the relevance of single pixels).
        cluster: workers to share the blocks among.
        progress: see the API's page.

    Returns:
        A heatmap for each target. Its `notes` say what was left out, and what speaks against trusting it.

    Raises:
        CfmError: if a model is for another stain or lacks a target, or if the part lies beyond the image.
    """
    models = model if isinstance(model, Sequence) else [model]
    targets = [targets] if isinstance(targets, str) else targets
    run = HeatmapRun(models, slide, targets=targets, window=window, regions=regions, view=view)
    for _ in run.fill(progress, cluster):
        pass
    return run.finished()


class HeatmapRun:
    """`heatmaps` start neutral, and `fill` paints them. Other threads may read them and set `focus`."""

    def __init__(
        self,
        models: Iterable[Model],
        slide: Slide,
        *,
        targets: Sequence[str] | None = None,
        window: Window | None = None,
        regions: Sequence[np.ndarray] = (),
        view: str = "model",
    ) -> None:
        self._slide, self._footprint = slide, Footprint(slide, window, regions)
        models = list(models)
        offered = [target for model in models for target in model.card.targets]
        if unknown := [target for target in targets or () if target not in offered]:
            raise CfmError(f"The model does not map {unknown[0]!r}. Choose from: {', '.join(offered)}.")
        wanted = targets or offered
        self._maps = [
            _ModelMaps(model, slide, view, wanted, self._footprint)
            for model in models
            if set(model.card.targets) & set(wanted)
        ]
        self.heatmaps = {name: heatmap for maps in self._maps for name, heatmap in maps.heatmaps.items()}
        self._models = [maps.explainer.model for maps in self._maps]
        self.after_block: Callable[[Window], object] | None = None
        """Called in the thread that computed a block, with its analysis pixels, while its
        features are at hand.
        """
        self.focus: Window | None = None
        """Image pixels whose blocks go first."""
        self._tasks: list[Task] | None = None
        self._waiting: list[Task] = []
        self._sorted_for: Window | None = None
        self._lock = threading.Lock()

    def plan(self, progress: Progress = silent) -> int:
        """Find the tissue, once, and return how many blocks hold some."""
        if self._tasks is None:
            progress(0.0, "Finding the tissue")
            tissue_of(self._slide, portion(progress, 0, _PREPARING / 2))
            tasks = [(index, block) for index, maps in enumerate(self._maps) for block in maps.blocks()]
            self._tasks = sorted(tasks, key=self._grid_place)
        return len(self._tasks)

    @cached_property
    def doubts(self) -> list[str]:
        """What a user should know before trusting the maps. It can be had before a long run is filled."""
        if not self.plan() and tissue_of(self._slide).has_tissue:
            return [f"{self._slide.name}: no tissue was found in the part to map, so the heatmap is neutral."]
        return doubts_about(self._slide, self._models)

    def finished(self) -> dict[str, Heatmap]:
        """The `heatmaps`, with notes on what was left out and with the `doubts`."""
        notes = tuple(dict.fromkeys([tissue_of(self._slide).sentence, *self.doubts]))
        remarks = {
            model.card.targets[0]: (model.remark_on(self._slide), BY_CHANCE * (not beats_chance(model)))
            for model in self._models
            if model.card.kind == "molecular"
        }
        return {
            name: replace(heatmap, notes=(*notes, *filter(None, remarks.get(name, ()))))
            for name, heatmap in self.heatmaps.items()
        }

    def fill(self, progress: Progress = silent, cluster: Cluster | None = None) -> Iterator[Window]:
        """Yield the image pixels of each block once it is painted. Closing it stops the work."""
        self.plan(progress)
        tasks, done = self._tasks or [], 0
        is_resumable = len(tasks) > len(self._maps)

        def report(message: str) -> None:
            progress(_PREPARING + (1 - _PREPARING) * done / len(tasks), message)

        self._waiting, self._sorted_for = [], None
        for task in tasks:
            maps = self._maps[task[0]]
            if is_resumable and (evidence := maps.finished.load(task[1])) is not None:
                maps.paint(task[1], evidence)
                done += 1
                report("Loading finished blocks")
                yield self._image_window(task)
            else:
                self._waiting.append(task)
        for index in sorted({index for index, _ in self._waiting}):
            self._maps[index].explainer.prepare(portion(progress, _PREPARING / 2, _PREPARING))
        if self._waiting:
            report("Mapping")
        loaded, start = done, time.monotonic()
        for task, evidence in self._compute(cluster, report, is_resumable):
            self._maps[task[0]].paint(task[1], evidence)
            done += 1
            yield self._image_window(task)
            left_s = (time.monotonic() - start) / (done - loaded) * (len(tasks) - done)
            estimate = f", about {left_s / 60:.0f} minutes left" if done - loaded >= 8 and left_s > 90 else ""
            report(f"Mapped {done:,} of {len(tasks):,} blocks{estimate}")

    def _compute(
        self, cluster: Cluster | None, waiting: Any, is_resumable: bool
    ) -> Iterator[tuple[Task, np.ndarray]]:
        def keep(task: Task, evidence: np.ndarray) -> tuple[Task, np.ndarray]:
            if is_resumable:
                self._maps[task[0]].finished.store(task[1], evidence)
            return task, evidence

        def work(_: int) -> tuple[Task, np.ndarray]:
            task = self._next_task()  # chosen only now, since the user may have moved on
            evidence = task[1].compute(self._maps[task[0]].explainer)
            if self.after_block is not None:
                self.after_block(task[1].window)
            return keep(task, evidence)

        turns = range(len(self._waiting))
        if cluster is None or not turns:
            return parallel_map(work, turns)
        orders = [maps.order() for maps in self._maps]
        tasks = (self._next_task() for _ in turns)
        return itertools.starmap(keep, cluster.map(compute_on_worker, tasks, orders, waiting=waiting))

    def _next_task(self) -> Task:
        with self._lock:
            focus = self.focus
            if focus is not None and focus != self._sorted_for and not focus.is_empty:
                self._sorted_for = focus
                self._waiting.sort(key=lambda task: _remoteness(self._image_window(task), focus))
            return self._waiting.pop(0)

    def _grid_place(self, task: Task) -> tuple[int, int]:
        """Row by row, so that a block follows the neighbour whose margin it shares."""
        window = task[1].window
        return window.top // BLOCK_PX, window.left // BLOCK_PX

    def _image_window(self, task: Task) -> Window:
        return covering(task[1].window, self._maps[task[0]].explainer.downsample)


def _remoteness(block: Window, focus: Window) -> tuple[bool, float]:
    down = block.top + block.bottom - focus.top - focus.bottom
    across = block.left + block.right - focus.left - focus.right
    return block.overlap(focus).is_empty, math.hypot(down, across)


class _ModelMaps:
    """The maps of one model, which share its analysis grid."""

    def __init__(
        self, model: Model, slide: Slide, view: str, wanted: Sequence[str], footprint: Footprint
    ) -> None:
        self._footprint = footprint
        self.explainer = Explainer(model, slide, view, targets=wanted)
        downsample = self.explainer.downsample
        self.finished = FinishedBlocks(self.explainer)
        window = covering(footprint.window, 1 / downsample).overlap(Window.whole(self.explainer.shape))
        self._reduction = by = _reduction(slide, math.prod(window.shape), downsample)
        self._area = Block(window, by).reduced
        self._window = Window(*(edge * by for edge in self._area)).overlap(Window.whole(self.explainer.shape))
        self._pixel = downsample * by
        is_small = math.prod(window.shape) <= (_FULL_DETAIL_PX if slide.is_whole_slide else 4 * ORDINARY_PX)
        self._canvases = {
            index: Canvas(self._area.shape, in_memory=is_small)
            for index, target in enumerate(self.explainer.targets)
            if target in wanted
        }
        self.heatmaps = {
            self.explainer.targets[index]: Heatmap(
                self.explainer.targets[index],
                canvas.levels[0],
                self._pixel,
                (self._area.top * self._pixel, self._area.left * self._pixel),
                slide.shape,
                slide.mpp,
                tuple(canvas.levels[1:]),
                view,
                model.identity,
                hashlib.sha256(
                    repr((self.finished.key, slide.mpp, footprint.key, index)).encode()
                ).hexdigest(),
                picture=slide.content_id,
                has_gaps=footprint.has_gaps,
            )
            for index, canvas in self._canvases.items()
        }

    def blocks(self) -> list[Block]:
        blocks, by = [], self._reduction
        for window in self._window.blocks(BLOCK_PX):
            tissue = self._footprint.trimmed(Block(window, by).reduced, self._pixel)
            if not tissue.is_empty:
                blocks.append(Block(Window(*(edge * by for edge in tissue)).overlap(window), by))
        return blocks

    def order(self) -> Order:
        return Order(self.explainer)

    def paint(self, block: Block, evidence: np.ndarray) -> None:
        inside = self._footprint.covers(block.reduced, self._pixel)
        rows, columns = block.reduced.within(self._area)
        place = Window(rows.start, columns.start, rows.stop, columns.stop)
        for index, canvas in self._canvases.items():
            values = evidence[index].astype(np.float32, copy=False)
            canvas.paint(place, values if inside.all() else np.where(inside, values, np.float32(0)))


def _reduction(slide: Slide, analysed_px: int, downsample: float) -> int:
    """A power of two. An ordinary image's map is never coarser than the image."""
    if slide.is_whole_slide and analysed_px > _FULL_DETAIL_PX:
        return SLIDE_REDUCTION
    return 2 ** max(math.floor(math.log2(1 / downsample)), 0)
