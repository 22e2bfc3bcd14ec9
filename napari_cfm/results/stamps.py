"""What a result was made from, by which it is later found to be out of date."""

import hashlib
import json
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from napari_cfm.slides.slide import Slide

METHOD, MODEL = "the program's method", "the model"
_METHOD_VERSION = 2  # raise it when a release gives other results for the same inputs


class Stamp(BaseModel):
    model_config = ConfigDict(frozen=True)

    picture: str
    mpp: float | None
    stain: str
    tissue: str
    model: str = ""
    """Its identity; empty if none was used."""
    others: dict[str, str] = {}
    """Digests of further inputs, each under its name in words."""
    method: int = 1

    @classmethod
    def of(cls, slide: Slide, model: str = "", others: Mapping[str, object] | None = None) -> "Stamp":
        return cls(
            picture=slide.content_id,
            mpp=slide.mpp,
            stain=slide.modality,
            tissue=slide.options.tissue_choices,
            model=model,
            others={name: digest_of(value) for name, value in (others or {}).items()},
            method=_METHOD_VERSION,
        )

    def changes_in(self, now: "Stamp") -> list[str]:
        """In words, such as "the pixel size"."""
        if self.method != now.method:
            return [METHOD]
        names = {
            "picture": "the picture",
            "mpp": "the pixel size",
            "stain": "the stain",
            "tissue": "the tissue map",
            "model": MODEL,
        }
        changed = [text for name, text in names.items() if getattr(self, name) != getattr(now, name)]
        changed += [
            name for name in self.others | now.others if self.others.get(name) != now.others.get(name)
        ]
        return [text for text in changed if text != "the picture" or "the stain" not in changed]


def digest_of(value: object) -> str:
    """Of nested lists, dictionaries, arrays and pydantic models."""

    def plain(each: object) -> object:
        if isinstance(each, np.ndarray):
            return hashlib.sha256(np.ascontiguousarray(each).tobytes()).hexdigest()
        return each.model_dump(mode="json") if isinstance(each, BaseModel) else str(each)

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=plain).encode()).hexdigest()[:16]


def out_of_date(what: str, changes: Sequence[str]) -> str:
    """A sentence, or nothing if nothing has changed."""
    return f"{what} out of date: {' and '.join(dict.fromkeys(changes))} changed since." if changes else ""
