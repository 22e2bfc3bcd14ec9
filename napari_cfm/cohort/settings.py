"""Everything that decides a screen's results, apart from the images and the table."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from napari_cfm.base.errors import CfmError
from napari_cfm.base.statistics import ALPHA
from napari_cfm.cohort.significance import Procedure
from napari_cfm.cohort.targets import MIN_CASES, Rule
from napari_cfm.cohort.validation import BestBy


class ScreenSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    method: Literal["learnt", "fast", "paper"] = "learnt"
    engine: Literal["auto", "fast", "exact"] = "auto"
    """Left automatic, it is the exact one if that needs about a minute or less."""
    folds: Literal["patients", "sites"] = "patients"
    site_column: str | None = None
    positive: tuple[str, ...] = ()
    negative: tuple[str, ...] = ()
    quantile: float | None = None
    best_by: BestBy = "evidence"
    min_cases: int = Field(default=MIN_CASES, ge=2)
    fdr: Procedure = "bh"
    alpha: float = Field(default=ALPHA, gt=0, lt=1)
    permutations: int | None = Field(default=None, ge=0, le=1_000_000)
    """Shuffled features, which check the p-values; by default 200 or more, in step with the table."""
    confirm: int = Field(default=200, ge=0)
    """How many of the fast engine's hits the exact one repeats."""
    seed: int = Field(default=0, ge=0)

    @classmethod
    def checked(cls, **given: Any) -> "ScreenSettings":
        try:
            settings = cls(**given)
        except ValidationError as error:
            first = error.errors()[0]
            raise CfmError(
                f"{first['input']!r} is not possible for {first['loc'][0]}. {first['msg']}."
            ) from error
        settings.rule()
        return settings

    def rule(self) -> Rule:
        return Rule(self.positive, self.negative, self.quantile, self.min_cases)
