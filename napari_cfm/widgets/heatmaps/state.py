"""Which kind of heatmap the project makes."""

from dataclasses import dataclass

from napari_cfm.widgets.common.state import Settings, setting


@dataclass(eq=False)
class HeatmapChoice(Settings):
    method: str = setting("cell", "Made by", {})
    view: str = setting(
        "model",
        "Kind",
        {
            "Evidence, on one scale": "model",
            "Relevance of single pixels (LRP)": "lrp",
            "Each tile at full range (the paper's)": "paper",
        },
    )
