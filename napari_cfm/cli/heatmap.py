"""`napari-cfm heatmap`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import typer

from napari_cfm.base.cluster import Cluster
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.cli.batch import Batch, model_or_starter, parse_region
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, Organ, Scheduler, with_image_options
from napari_cfm.cli.results_folder import Overwrite, ResultsFolder

_SLIDES_AT_ONCE = 4  # on a cluster: their blocks are the tasks, and this computer writes their files


@with_image_options
def heatmap(
    images: Annotated[list[Path], typer.Argument(help="Images, whole slides, or folders of them.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets <image>.<target>.ome.tif for each.")],
    model: Annotated[
        Path | None,
        typer.Option(metavar="M.cfm", help="By default the starter for the organ, or for breast."),
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="CLASS", help="Map only this class; may be repeated.")
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="X,Y,WIDTH,HEIGHT", help="Map only these pixels of each image.")
    ] = None,
    view: Annotated[
        Literal["model", "paper", "lrp"],
        typer.Option(
            help="model: one scale for all images. paper: each tile scaled by its own maximum. "
            "lrp: the relevance of each pixel."
        ),
    ] = "model",
    organ: Organ = "",
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Map the evidence for a model's classes or marker. Repeat an interrupted command to resume it."""
    from napari_cfm.heatmaps.compute import HeatmapRun
    from napari_cfm.heatmaps.files import heatmap_ending, is_saved, write_heatmap
    from napari_cfm.models.cell.starter import is_starter, limit_of
    from napari_cfm.slides.slide import Slide

    window, chosen = parse_region(region), model_or_starter(model, organ)
    targets = _targets(chosen.card.targets, target)
    batch = Batch(images, chosen, image_options, scheduler)
    folder = ResultsFolder(out, batch.paths, overwrite)
    warnings, limits_said = list[str](), list[str]()
    if chosen.card.kind == "molecular":
        from napari_cfm.models.card import BY_CHANCE
        from napari_cfm.models.model import beats_chance

        if not beats_chance(chosen):
            warnings.append(BY_CHANCE)
            note(f"Warning: {BY_CHANCE}")

    def work(slide: Slide, cluster: Cluster | None, progress: Progress) -> list[Path]:
        run = HeatmapRun([chosen], slide, targets=targets, window=window, view=view)
        paths = [folder.path_for(slide, heatmap_ending(name)) for name in run.heatmaps]
        if slide.is_whole_slide and all(map(is_saved, paths, run.heatmaps.values())):
            note(f"{slide.name}: its heatmaps are already there.")
            return paths
        run.plan(progress)
        limits = [limit_of(chosen, slide, organ)] if is_starter(chosen) else []
        for doubt in run.doubts:
            warnings.append(doubt)
            note(f"Warning: {doubt}")
        for limit in set(limits) - {"", *limits_said}:
            limits_said.append(limit)
            note(f"Note: {limit}")
        for _ in run.fill(portion(progress, 0.0, 0.94), cluster):
            pass
        for index, (path, values) in enumerate(zip(paths, run.finished().values(), strict=True)):
            start, stop = (0.94 + 0.06 * each / len(paths) for each in (index, index + 1))
            write_heatmap(path, values, portion(progress, start, stop))
        return paths

    written: list[str] = []
    for _, paths in batch.spread(work, at_once=_SLIDES_AT_ONCE):
        written += map(str, paths)
        if not as_json:
            typer.echo("\n".join(map(str, paths)))
    if as_json:
        print_json(
            {
                "heatmaps": written,
                "warnings": warnings,
                "model": chosen.card.title,
                "limits": limits_said,
                "failed": batch.failures,
            }
        )
    batch.finish()


def _targets(offered: tuple[str, ...], asked: list[str] | None) -> list[str]:
    """Synonyms count: "Tumour" finds "cancer"."""
    from napari_cfm.annotations.classes import standard_class
    from napari_cfm.heatmaps.files import heatmap_ending

    by_meaning = {standard_class(name).casefold(): name for name in offered}
    targets = []
    for name in asked or offered:
        found = name if name in offered else by_meaning.get(standard_class(name).casefold())
        if found is None:
            raise CfmError(f"--target {name}: the model does not map it. Choose from: {', '.join(offered)}.")
        targets.append(found)
    if len({heatmap_ending(name).casefold() for name in targets}) < len(set(targets)):
        raise CfmError("Two of the model's classes would give files of the same name. Choose with --target.")
    return targets
