"""A slide named so that another computer can open it."""

from functools import lru_cache
from typing import NamedTuple

from napari_cfm.base.errors import CfmError
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.slide import Slide


class SlideReference(NamedTuple):
    path: str
    options_json: str
    content_id: str

    @classmethod
    def to(cls, slide: Slide) -> "SlideReference":
        if slide.path is None:
            raise CfmError(f"{slide.name}: is not a file, so a cluster cannot read it. Save it first.")
        return cls(str(slide.path), slide.options.model_dump_json(), slide.content_id)

    def open(self) -> Slide:
        """A worker keeps its last few slides open, since it gets many blocks of each."""
        return _open(self)


@lru_cache(maxsize=4)
def _open(reference: SlideReference) -> Slide:
    advice = "Keep the slides in a folder that has the same path on every computer."
    try:
        slide = open_slide(
            reference.path, **SlideOptions.model_validate_json(reference.options_json).model_dump()
        )
    except CfmError as error:
        raise CfmError(f"{reference.path}: a worker cannot open it. {advice}") from error
    if slide.content_id != reference.content_id:
        raise CfmError(f"{reference.path}: a worker finds another file under this name. {advice}")
    return slide
