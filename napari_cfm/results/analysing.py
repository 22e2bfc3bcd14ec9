"""Bringing an image's kept results up to date. What is current is not done again, so it resumes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.named_regions import WHOLE_IMAGE, area_polygons
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import as_polygons, covered_area
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.features.recipe import ANALYSIS_MPP, analysis_downsample
from napari_cfm.heatmaps.compute import HeatmapRun
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.cell.starter import is_starter
from napari_cfm.models.finding import Finder, find_nuclei
from napari_cfm.models.model import Model
from napari_cfm.models.network.calls import tissue_calls
from napari_cfm.models.suitability import doubts_about
from napari_cfm.results.kinds import CALLS, CELLS, CHANNELS, IHC_SCORE, REFUSAL, FoundCells, ScoredIhc
from napari_cfm.results.objects import Area, ImageObjects
from napari_cfm.results.stamps import METHOD, digest_of
from napari_cfm.results.store import Kept
from napari_cfm.scores.measuring import measure_ihc
from napari_cfm.scores.phenotypes import measure_channels
from napari_cfm.scores.sections import carried, require_aligned
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

_MEASURED_WITH = {"chromogen", "colour", "is_negative"}


@dataclass(eq=False)
class Onlooker:
    """For showing the work as it goes on. Any thread may call these, and `focus` may be set at any time."""

    on_heatmaps: Callable[[Mapping[str, Heatmap]], object] = lambda heatmaps: None
    """With the unfinished ones, which then fill in."""
    on_nuclei: Callable[[Nuclei | None], object] = lambda nuclei: None
    """After each block, with its nuclei if they were found along."""
    focus: Window | None = None


def lacks_cells(image: ImageObjects, area: Area = WHOLE_IMAGE) -> bool:
    return not (image.is_current(CELLS) and image.covers(area))


def lacks_calls(image: ImageObjects) -> bool:
    return image.tissue_model is not None and not image.is_current(CALLS)


def lacks_score(image: ImageObjects) -> bool:
    kind = image.score_kind
    return kind is not None and not image.is_current(kind) and not image.is_current(REFUSAL)


def unmapped_models(image: ImageObjects) -> list[Model]:
    def is_mapped(target: str) -> bool:
        heatmap = heatmaps.get(target)
        is_whole = heatmap is not None and not heatmap.has_gaps and heatmap.extent.shape == image.slide.shape
        return is_whole and not image.heatmap_changes(target)

    heatmaps = image.heatmaps
    return [
        model
        for model in image.heatmap_models
        if not all(is_mapped(name) for name in model.card.targets if image.model_of(name) is model)
    ]


class Step(NamedTuple):
    """What to bring up to date next. `key` changes with all that it is made from."""

    area: Area
    models: list[Model]
    key: str
    is_upgrade: bool
    """Whether it would replace the results of an earlier release."""


def next_step(image: ImageObjects, area: Area) -> Step | None:
    """For someone who watches: the chosen area before the rest of a slide, and new figures before new maps.

    Mapping a whole slide takes minutes, so teaching does not bring it about again. Another starter does.
    """
    is_large, found, models = image.slide.is_whole_slide, image.found, unmapped_models(image)
    if is_large:
        classifiers = image.shelf.classifiers(image.slide.stain_family, image.recipe)
        is_mapped = bool(image.store.heatmaps())
        models = [each for each in models if each in classifiers and (not is_mapped or is_starter(each))]
    is_partial = found is None or bool(found.searched)
    if is_large and is_partial and area != WHOLE_IMAGE and lacks_cells(image, area):
        models = []
    else:
        area, lacks_figures = WHOLE_IMAGE, lacks_cells(image) or lacks_score(image) or lacks_calls(image)
        if not lacks_figures and not models:
            return None
        needs_a_pass = is_partial or (is_large and all(map(is_starter, models)))
        models = [] if lacks_figures and not needs_a_pass else models
    maps = [image.heatmap_stamp(each.card.targets[0]) for each in models]
    score = (
        image.stamp(REFUSAL).model_copy(update={"others": {}}),
        image.recipe.ihc.model_dump(include=_MEASURED_WITH),
    )
    key = digest_of(
        [
            area != WHOLE_IMAGE and image.polygons(area),
            image.stamp(CELLS),
            image.stamp(CALLS),
            maps,
            score,
            image.section_state("ihc"),
        ]
    )
    return Step(area, models, key, METHOD in image.changes(CELLS) + image.changes(IHC_SCORE))


def bring_up_to_date(
    image: ImageObjects,
    area: Area = WHOLE_IMAGE,
    models: Sequence[Model] | None = None,
    progress: Progress = silent,
    onlooker: Onlooker | None = None,
) -> None:
    """The cells and the score of an area, and the heatmaps of these `models`: by default all, for
    the whole.
    """
    slide, onlooker = image.slide, onlooker or Onlooker()
    tissue_of(slide, portion(progress, 0, 0.05))
    if models is None:
        models = unmapped_models(image) if area == WHOLE_IMAGE else []
    needs_cells = lacks_cells(image, area)
    mapping_ends = 0.05 if not models else 0.85
    for index, model in enumerate(models):
        start, stop = (0.05 + 0.8 * each / len(models) for each in (index, index + 1))
        _map(
            image, model, needs_cells and model is image.cell_model, portion(progress, start, stop), onlooker
        )
    finding_ends = 0.7 if image.score_kind and not models else 0.9
    if needs_cells:
        _find(image, area, portion(progress, mapping_ends, finding_ends), onlooker)
    report = portion(progress, finding_ends, finding_ends)
    if (
        area == WHOLE_IMAGE
        and lacks_calls(image)
        and (calls := tissue_calls(slide, image.recipe.organ, report))
    ):
        image.keep(CALLS, calls)
    if lacks_score(image):
        _score(image, portion(progress, finding_ends, 1))


def find_along(
    run: HeatmapRun, slide: Slide, model: Model | None, on_nuclei: Callable[[Nuclei], object]
) -> None:
    """Have a heatmap run find each block's nuclei too, so that finding them later need not pass again."""
    if isinstance(model, CellModel):
        finder = Finder(slide, model)
        run.after_block = lambda window: [
            on_nuclei(finder.in_block(each)) for each in finder.passes.blocks(window)
        ]


def first_look(slide: Slide, model: Model | None, view: Window) -> Nuclei:
    """The nuclei in the middle of a view, before a whole slide's tissue is known.

    They are only for showing.
    """
    downsample = analysis_downsample(slide)
    middle = Window(*np.tile(np.add(view[:2], view[2:]) // 2, 2).tolist()).grown(round(448 * downsample))
    window = covering(middle.overlap(view), 1 / downsample).overlap(Window.whole(slide.shape_at(downsample)))
    part = Slide.from_array(slide.read(window, downsample), ANALYSIS_MPP, modality=slide.modality)
    nuclei = find_nuclei(part, model)
    return replace(
        nuclei, positions=(nuclei.positions + window[:2] + 0.5) * downsample - 0.5, downsample=downsample
    )


def _map(
    image: ImageObjects, model: Model, finds_cells: bool, progress: Progress, onlooker: Onlooker
) -> None:
    targets = [name for name in model.card.targets if image.model_of(name) is model]
    run = HeatmapRun([model], image.slide, targets=targets, view=image.heatmap_view)
    if finds_cells:
        find_along(run, image.slide, model, onlooker.on_nuclei)
    for target, heatmap in watched(run, progress, onlooker).items():
        image.store.save_heatmap(Kept(heatmap, image.heatmap_stamp(target)))


def watched(run: HeatmapRun, progress: Progress, onlooker: Onlooker) -> dict[str, Heatmap]:
    """A run's finished heatmaps, made where the onlooker looks first."""
    onlooker.on_heatmaps(run.heatmaps)
    run.focus = onlooker.focus
    for _ in run.fill(progress):
        run.focus = onlooker.focus
        onlooker.on_nuclei(None)
    return run.finished()


def _find(image: ImageObjects, area: Area, progress: Progress, onlooker: Onlooker) -> None:
    """What was searched before is searched again, so that no part is lost or of another model."""
    slide, model, earlier = image.slide, image.cell_model, image.kept(CELLS)
    searched: tuple[np.ndarray, ...] = ()
    if area != WHOLE_IMAGE and (earlier is None or earlier.searched):
        regions = [each for each in image.record.regions if not each.is_excluded]
        searched = (*(earlier.searched if earlier else ()), *area_polygons(regions, area, slide.shape))
        searched = tuple(as_polygons(covered_area(searched)))
    finder = Finder(slide, model)
    nuclei = finder.within(
        searched, portion(progress, 0, 0.97), onlooker.focus, onlooker.on_nuclei
    ).in_reading_order()
    nuclei.prepare()
    image.keep(CELLS, FoundCells(nuclei, searched, tuple(doubts_about(slide, [model] if model else []))))


def _score(image: ImageObjects, progress: Progress) -> None:
    """Why there can be no score is kept as well, so that it is not tried again and again."""
    kind, value = image.score_kind, None
    assert kind is not None
    try:
        value = measure_channels(image.slide, progress) if kind is CHANNELS else _scored(image, progress)
    except CfmError as error:
        image.store.forget(kind)
        image.keep(REFUSAL, str(error))
    if value is not None:
        image.store.forget(REFUSAL)
        image.keep(kind, value)


def _scored(image: ImageObjects, progress: Progress) -> ScoredIhc:
    slide, settings, model = image.slide, image.recipe.ihc, image.shelf.cell_model("hdab", image.recipe)
    if slide.is_ihc:
        found = image.kept(CELLS)
        return ScoredIhc(
            measure_ihc(slide, model, found.searched if found else (), progress, settings=settings)
        )
    section = image.section("ihc", portion(progress, 0, 0.2))
    assert section is not None
    require_aligned(section.alignment, own := section.slide)
    if own.mpp is None and slide.mpp:
        own = own.with_options(mpp=slide.mpp / section.alignment.transform.scale)
    measured = measure_ihc(own, model, progress=portion(progress, 0.2, 0.95), settings=settings)
    return ScoredIhc(carried(measured, section.alignment, slide, own), own.name)
