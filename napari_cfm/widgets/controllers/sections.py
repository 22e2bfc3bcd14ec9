"""The open image's IHC sections: opening and aligning them, and keeping them in the project."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.sections import saved
from napari_cfm.sections.saved import ROLES, Role, SavedSection, SectionSettings
from napari_cfm.sections.section import Section
from napari_cfm.stains.separation import stains_of
from napari_cfm.widgets.common.jobs import Job, Runner
from napari_cfm.widgets.controllers.results import Results


class Sections:
    changed = Signal()  # a section came, went, or moved
    settings_changed = Signal()  # also a threshold, the stains or the landmarks
    opened = Signal(str)  # the role of a section that the user chose

    def __init__(self, results: Results) -> None:
        self.session, self._results, self._runner = results.session, results, Runner(results.session)
        self.by_role: dict[Role, Section] = {}
        self.settings: dict[Role, SectionSettings] = {}
        self._is_awake = False
        self.session.slide_changed.connect(self._restore)

    def wake(self) -> None:
        """From now on, load each image's saved sections. Unasked, they would be in the way."""
        if not self._is_awake:
            self._is_awake = True
            self._restore()

    @property
    def ihc(self) -> Section | None:
        return self.by_role.get("ihc")

    @property
    def cytokeratin(self) -> Section | None:
        return self.by_role.get("cytokeratin")

    def open(self, path: Path, role: Role = "ihc", then: Callable[[], object] | None = None) -> None:
        """Open a section and align it. If that goes wrong, the one before it stays."""
        if (fixed := self.session.slide) is None:
            raise CfmError("Open the H&E image first.")
        self.wake()
        chosen = SavedSection(Path(path))
        if (project := self.session.project) is not None and project.current is not None:
            with suppress(CfmError):  # damaged settings start afresh
                before = saved.saved_section(project, role)
                if before is not None and before.path.name == chosen.path.name:  # keep its landmarks
                    chosen = SavedSection(chosen.path, before.settings)

        def done(section: Section) -> None:
            self.settings[role] = chosen.settings
            self._take(role, section)
            self.opened.emit(role)
            if then is not None:
                then()

        self._runner.run(f"Aligning {chosen.path.name}", lambda progress: chosen.open(fixed, progress), done)

    def link(self, sections: dict[int, Path]) -> None:
        """Give images their IHC sections. Each is aligned when it is first needed."""
        project = self._results.workspace.project()
        for image, path in sections.items():
            if project.linked_file("ihc", image) is None:
                project.link_file("ihc", path, image)
        self._results.renew()
        self._restore()

    def align(self, role: Role) -> None:
        """Again, with the landmarks and settings as they are now."""
        fixed, slide, settings = self.session.slide, self.by_role[role].slide, self.settings[role]
        assert fixed is not None

        def work(progress: Progress) -> Section:
            return saved.place_section(fixed, slide.with_options(mpp=settings.mpp), settings, None, progress)

        self._runner.run(f"Aligning {slide.name}", work, lambda section: self._take(role, section))

    def remove(self, role: Role) -> None:
        self._runner.cancel()
        self.by_role.pop(role, None)
        self.settings.pop(role, None)
        self._save(saved.forget_section, role)
        self._announce()

    def change(self, role: Role, **changes: Any) -> None:
        """Change `SectionSettings`. Those of the alignment take effect with `align`."""
        self.settings[role] = settings = self.settings[role].changed(**changes)
        section = self.by_role[role] = replace(self.by_role[role], threshold=settings.threshold)
        self._save(saved.save_settings, role, settings)
        if "estimate_stains" in changes:

            def take(stains: Any) -> None:
                is_current = self.settings.get(role, settings).estimate_stains == settings.estimate_stains
                if is_current and role in self.by_role and self.by_role[role].slide is section.slide:
                    self.by_role[role] = replace(self.by_role[role], stains=stains)
                    self.settings_changed.emit()

            Job(
                self.session, lambda _: stains_of(section.slide, estimate=settings.estimate_stains), take
            ).start()
        self.settings_changed.emit()

    def _take(self, role: Role, section: Section, is_new: bool = True) -> None:
        self.by_role[role] = replace(section, threshold=self.settings[role].threshold)
        if section.doubt:
            self.session.notify(
                section.doubt, "warning", lambda: any(each.doubt for each in self.by_role.values())
            )
        if is_new:
            settings, image = self.settings[role], self._results.workspace.image
            if image is not None:
                self._save(
                    lambda _: self._results.workspace.study().set_section(image, role, section, settings)
                )
        self._announce()

    def _save(self, action: Callable[..., None], *arguments: Any) -> None:
        project = self.session.project
        if project is not None and project.current is not None:
            try:
                action(project, *arguments)
            except CfmError as error:
                self.session.notify(f"The IHC's alignment and settings are not saved. {error}", "warning")

    def _announce(self) -> None:
        self.changed.emit()
        self.settings_changed.emit()

    def _restore(self) -> None:
        self.by_role, self.settings = {}, {}
        self._announce()
        project = self.session.project
        if (
            self._is_awake
            and self.session.slide is not None
            and project is not None
            and project.current is not None
        ):
            for role in ROLES:
                try:
                    if (stored := saved.saved_section(project, role)) is not None:
                        self._reopen(role, stored)
                except CfmError as error:
                    self.session.notify(str(error), "warning")

    def _reopen(self, role: Role, stored: SavedSection) -> None:
        image = self._results.require()

        def done(section: Section) -> None:
            if role not in self.by_role:
                self.settings[role] = stored.settings
                self._take(role, section, is_new=stored.alignment_file is None)

        def failed(reason: str) -> None:
            self.session.notify(f"This image's {ROLES[role]} section cannot be shown. {reason}", "warning")

        work = partial(image.section, role)

        if stored.alignment_file is None and role == "ihc":
            self._runner.run(f"Aligning {stored.path.name}", work, done)
        else:
            Job(self.session, work, done, on_error=failed).start()
