"""What the settings of both kinds of score share: a change goes to the recipe, or to one image alone."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

from napari_cfm.widgets.common.jobs import Refresher
from napari_cfm.widgets.common.parts import Pane, listen
from napari_cfm.widgets.controllers.results import Results

_PAUSE_MS = 60  # a drag is saved at intervals


class RecipePane(Pane):
    state: Any

    def __init__(self, results: Results, part: Literal["ihc", "phenotypes"]) -> None:
        super().__init__()
        self.session, self.results, self._part = results.session, results, part
        self._unsaved: dict[str, Any] = {}
        self._saver = Refresher(self.session, self._save, lambda _: None, pause_ms=_PAUSE_MS)
        listen(self, self.session.leaving_slide, self._save)
        listen(self, self.session.slide_changed, self._new_image)

    @property
    def is_saving(self) -> bool:
        return bool(self._unsaved)

    def change(self, **changes: Any) -> None:
        self._unsaved |= changes
        self._saver.request()

    def follow_departure(self) -> None:
        image = self.results.image
        if image is not None and getattr(image.recipe, self._part) != getattr(
            image.project_recipe, self._part
        ):
            self.state.is_own = True

    def own_chosen(self) -> None:
        """Without the tick, the image follows the recipe again."""
        if not self.state.is_own and (image := self.results.workspace.image) is not None:
            self.session.attempt(lambda: self.results.workspace.study().depart(image))

    def _new_image(self) -> None:
        self.state.is_own = False
        self.follow_departure()

    def _save(self) -> None:
        changes, self._unsaved, workspace = self._unsaved, {}, self.results.workspace
        if changes and workspace.image is not None:
            study = workspace.study()
            change = partial(study.depart, workspace.image) if self.state.is_own else study.change_recipe
            self.session.attempt(lambda: change(**changes))
