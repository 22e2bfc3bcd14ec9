"""What a user should know before trusting a heatmap."""

from collections.abc import Sequence
from typing import Any

from napari_cfm.heatmaps.compute import HeatmapRun
from napari_cfm.models.familiarity import unfamiliarity_warning
from napari_cfm.slides.slide import Slide


def doubt_about(run: HeatmapRun, models: Sequence[Any], slide: Slide) -> str | None:
    """One line, which can be had before a long run is filled."""
    if not run.plan():
        return f"{slide.name}: no tissue was found in the part to map, so the heatmap is neutral."
    warning = next(filter(None, (unfamiliarity_warning(model, slide) for model in models)), None)
    return warning if warning is None or slide.name in warning else f"{slide.name}: {warning}"
