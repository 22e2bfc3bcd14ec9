"""What a model says about itself: what it was trained on and how well it validated."""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from napari_cfm.base.statistics import balanced_interval
from napari_cfm.features.recipe import ANALYSIS_MPP
from napari_cfm.slides.options import Modality, family_of

Method = Literal["paper", "fast", "learnt", "cell"]
METHODS: tuple[Method, ...] = ("paper", "fast", "learnt", "cell")
BY_CHANCE = "The model of this heatmap is no better than chance, so do not interpret the map."
NO_TEST = "An image of this name trained the model, so this is no test of it."


class Validation(BaseModel):
    """Accuracy on examples that were held out of training."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    scheme: str
    """In words, such as "by patient, 5 folds"."""
    unit: str
    """What was counted: "tile", "cell" or "patient"."""
    balanced_accuracy: float
    auc: float | None = None
    positives: int = 0
    negatives: int = 0
    bounds: tuple[float, float] | None = None
    """For cells and tiles, the interval that takes only patients, images or strips as independent."""

    @property
    def interval(self) -> tuple[float, float]:
        """Of the balanced accuracy, at 95%."""
        return self.bounds or balanced_interval(self.balanced_accuracy, (self.positives, self.negatives))

    @property
    def has_interval(self) -> bool:
        """An older model's took every cell as independent, which is far too narrow to be shown."""
        return self.bounds is not None or self.unit == "patient"

    def __str__(self) -> str:
        interval = " ({:.2f} to {:.2f})".format(*self.interval) if self.has_interval else ""
        auc = "" if self.auc is None else f", AUC {self.auc:.2f}"
        return (
            f"balanced accuracy {self.balanced_accuracy:.2f}{interval}{auc} on "
            f"{self.positives:,} positive and "
            f"{self.negatives:,} negative {self.unit}s, validated {self.scheme}"
        )


class TrainingSet(BaseModel):
    model_config = ConfigDict(frozen=True)

    images: tuple[str, ...] = ()
    """File names, without folders."""
    patients: int = 0
    counts: dict[str, int] = {}
    """Marked cells by class, or patients by label."""
    credit: str = ""

    def __str__(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.counts.items())
        images, patients = len(self.images), self.patients
        text = f"{images} image{'s' * (images != 1)} of {patients} patient{'s' * (patients != 1)}"
        return f"{text} ({counts})" if counts else text


class ModelCard(BaseModel):
    model_config = ConfigDict(frozen=True)

    kind: Literal["tile", "cell", "molecular"]
    method: Method
    targets: tuple[str, ...] = Field(min_length=1)
    modality: Modality = "he"
    mpp: float = ANALYSIS_MPP
    trained_on: TrainingSet = TrainingSet()
    validation: dict[str, Validation] = {}
    """By target. A target that is missing had too few examples to validate."""
    notes: tuple[str, ...] = ()
    """Limits and doubts that a user should read."""
    details: dict[str, Any] = {}
    """Further settings and results, as plain JSON."""
    created: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    software: str = Field(default_factory=lambda: f"napari-cfm {version('napari-cfm')}")

    @property
    def title(self) -> str:
        own = f"Your {self.kind} model of {self.created[:10]}, trained on {self.trained_on}"
        return str(self.details.get("name") or own)

    def suits(self, stain: Modality) -> bool:
        """The starter also knows IHC."""
        return family_of(stain) in (self.modality, self.details.get("also_for"))

    def summary(self) -> list[str]:
        """Lines of plain text for a user."""
        lines = [f"Trained on {self.trained_on}."]
        lines += [f"{target}: {validation}." for target, validation in self.validation.items()]
        return [*lines, *self.notes]
