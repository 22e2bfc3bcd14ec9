"""What a result was made from, by which it is later found to be out of date."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydantic import BaseModel, ConfigDict

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.slides.slide import Slide


class Stamp(BaseModel):
    model_config = ConfigDict(frozen=True)

    picture: str
    mpp: float | None
    stain: str
    tissue: str
    model: str = ""
    """Its identity; empty if none was used."""

    @classmethod
    def of(cls, slide: Slide, model: Model | str | None = None) -> Stamp:
        identity = (model or "") if isinstance(model, str | None) else model.identity
        return cls(
            picture=slide.content_id,
            mpp=slide.mpp,
            stain=slide.modality,
            tissue=slide.options.tissue_choices,
            model=identity,
        )

    def changes_in(self, now: Stamp) -> list[str]:
        """In words, such as "the pixel size"."""
        names = {
            "picture": "the picture",
            "mpp": "the pixel size",
            "stain": "the stain",
            "tissue": "the tissue map",
            "model": "the model",
        }
        changed = [text for name, text in names.items() if getattr(self, name) != getattr(now, name)]
        return [text for text in changed if text != "the picture" or "the stain" not in changed]


def out_of_date(what: str, changes: list[str]) -> str:
    """A sentence, or nothing if nothing has changed."""
    return f"{what} out of date: {' and '.join(changes)} changed since." if changes else ""
