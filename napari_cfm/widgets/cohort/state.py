"""The settings of marker models and of a cohort's analyses."""

from dataclasses import dataclass

from napari_cfm.widgets.common.state import Settings, setting

AUTOMATIC = {"Automatic": None}
_WORDS = {"Learnt words": "learnt", "The paper's, fast": "fast", "The paper's, exactly (slower)": "paper"}


@dataclass(eq=False)
class MarkerState(Settings):
    listed: str | None = setting(None, "Marker", {})
    typed: str = setting("", "Marker ", placeholder="Type a part of its name")
    positive: str | None = setting(None, "Learn", {})
    negative: str | None = setting(None, "against", {})
    split: float = setting(
        0.0,
        "High is",
        {"Where it validates best": 0.0} | {f"Above the lowest {n}0%": n / 10 for n in range(1, 10)},
    )
    method: str = setting("learnt", "Features", _WORDS)


@dataclass(eq=False)
class MeasurementState(Settings):
    source: str = setting("spots", "Measured", {"In spots": "spots", "By the IHC section": "ihc"})
    genes: str = setting("", "Gene", placeholder="CD74, or a set: CD3D, CD8A")
    marker: str = setting(
        "",
        "Its marker",
        placeholder="Such as p53",
        tooltip="Only sections of one marker are learnt together.",
    )
    is_beside: bool = setting(False, "Beside the shown heatmap, on one scale")


@dataclass(eq=False)
class MarkerChoice(Settings):
    model: str | None = setting(None, "Marker", {})


@dataclass(eq=False)
class ScreenState(Settings):
    sites_apart: bool = setting(False, "Keep hospitals or batches apart")
    site_column: str | None = setting(None, "Site column", AUTOMATIC)
    features: str = setting("", "Features", placeholder="All, or: ESR1; PGR")
    positive: str = setting("", "Positive value", placeholder="Automatic")
    negative: str = setting("", "Negative value", placeholder="All other values")
    min_cases: int = setting(5, "Fewest patients a side", min=2, max=999)
    engine: str = setting(
        "auto", "Engine", {"Automatic": "auto", "Fast": "fast", "Exact (the paper's SVM)": "exact"}
    )
    fdr: str = setting(
        "bh", "Correction", {"Benjamini-Hochberg": "bh", "Benjamini-Yekutieli (stricter)": "by"}
    )
    permutations: int = setting(
        0, "Shuffled controls", min=0, max=1_000_000, step=100, lowest_means="Automatic"
    )
    shows_monte_carlo: bool = setting(False, "Show the paper's Monte-Carlo FDR")
    method: str = setting("learnt", "Image description", _WORDS)
    seed: int = setting(0, "Seed", min=0, max=999_999)


@dataclass(eq=False)
class GeneSetState(Settings):
    min_genes: int = setting(10, "Fewest screened genes in a set", min=2, max=500)


@dataclass(eq=False)
class LocalisationState(Settings):
    top: int = setting(20, "Markers", {"The 20 best hits": 20, "The 200 best hits": 200, "The chosen row": 0})


@dataclass(eq=False)
class SurvivalState(Settings):
    time_column: str | None = setting(None, "Time", AUTOMATIC)
    unit: str | None = setting(
        None, "Unit", AUTOMATIC | {unit: unit for unit in ("days", "weeks", "months", "years")}
    )
    event_column: str | None = setting(None, "Status", AUTOMATIC)
    cut: int = setting(60, "Long is over (months)", min=1, max=600)
    use_survivors: bool = setting(False, "Also learn from living long-term survivors")
