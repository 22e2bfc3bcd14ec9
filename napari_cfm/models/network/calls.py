"""Where a tissue network sees cancer and benign epithelium, over a whole image."""

from typing import NamedTuple

import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.network.context import context_level
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import CONTEXT_STRIDE
from napari_cfm.models.organs import organ_named
from napari_cfm.slides.slide import Slide

_STEPS_PER_LOGIT = 12


class TissueCalls(NamedTuple):
    """int8 (rows, columns) that rise with the log odds. A pixel is `downsample` of the image's wide."""

    cancer: np.ndarray
    epithelium: np.ndarray
    downsample: float


def tissue_model_for(slide: Slide, organ: str) -> CellModel | None:
    """The starter whose tissue network has learnt this organ, if one has."""
    if slide.modality != "he":
        return None
    context = (model := starter_model(organ)).network.context
    return model if context is not None and organ_named(organ) in context.description.organs else None


def tissue_calls(slide: Slide, organ: str, progress: Progress = silent) -> TissueCalls | None:
    """None unless there is a `tissue_model_for` it. It reads only a quarter of the pixels that cells need."""
    if (model := tissue_model_for(slide, organ)) is None or (network := model.network.context) is None:
        return None
    passes = Passes(slide, model.network, portion(progress, 0, 0.1))
    blocks, downsample = passes.blocks(), passes.downsample * CONTEXT_STRIDE
    maps = np.full(
        (2, *covering(Window.whole(passes.shape), 1 / CONTEXT_STRIDE).shape), -_STEPS_PER_LOGIT, np.int8
    )

    def call(block: Window) -> None:
        window = passes.window_of(block)
        part = covering(window.overlap(block), 1 / CONTEXT_STRIDE)
        level = context_level(passes, network, window)[part.within(covering(window, 1 / CONTEXT_STRIDE))]
        for own, head in zip(maps, (organ_named(organ), "epithelium"), strict=True):
            own[part.slices] = np.clip(np.rint(network.logits(level, head) * _STEPS_PER_LOGIT), -127, 127)

    for done, _ in enumerate(parallel_map(call, blocks), 1):
        progress(0.1 + 0.9 * done / len(blocks), "Finding the compartments")
    return TissueCalls(maps[0], maps[1], downsample)
