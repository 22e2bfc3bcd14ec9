"""Which classifier the open image uses. It stands wherever one is used."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.widgets.cells.model_shelf import ModelShelf
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import listen
from napari_cfm.widgets.shell.session import Session

if TYPE_CHECKING:
    from napari_cfm.models.model import Model


def classifiers_in_use(session: Session) -> Callable[[], list[Model]]:
    """As they are now. Call the result off the main thread, since the starter may have to be read."""
    own, stain = session.models, session.slide.modality if session.slide else "he"

    def load() -> list[Model]:
        from napari_cfm.results.records import suited_classifiers

        return suited_classifiers(own, stain)

    return load


def finder_in_use(session: Session) -> Callable[[], Model | None]:
    """The same for the model that names nuclei."""
    own, stain = session.models, session.slide.modality if session.slide else "he"

    def load() -> Model | None:
        from napari_cfm.results.records import suited_finder

        return suited_finder(own, stain)

    return load


def lacks_classifier(session: Session) -> str | None:
    if session.slide is None or session.models or session.slide.modality == "he":
        return None
    return f"No model knows {MODALITY_NAMES[session.slide.modality]} yet. Mark some cells and train one."


class ModelChoice(Form):
    def __init__(self, session: Session) -> None:
        self._session, self._shelf = session, session.service(ModelShelf)
        super().__init__(self._shelf.state)
        for signal in (session.models_changed, session.slide_changed):
            listen(self, signal, self._offer)
        self._offer()

    def _offer(self) -> None:
        session, options = self._session, {}
        stain = session.slide.modality if session.slide else "he"
        if own := session.suited_classifiers:
            cells = sum(own[0].card.trained_on.counts.values())
            kind = "cell model" if own[0].card.kind == "cell" else "tile classifiers"
            options[f"Your {kind} ({MODALITY_NAMES[stain]}, {cells:,} cells)"] = False
        if stain == "he":
            options["The starter (breast H&E)"] = bool(own) or self._shelf.state.uses_starter
        self["uses_starter"].offer(options or {"None yet: nuclei get no class": False})
        self.follow()
