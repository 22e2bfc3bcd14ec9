"""The open image's IHC sections: opening and aligning them, and keeping them in the project."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.ihc import saved
from napari_cfm.sections.saved import ROLES, Role, SavedSection, SectionSettings
from napari_cfm.sections.section import Section
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.session import Session


class Sections:
    changed = Signal()  # a section came, went, or moved
    settings_changed = Signal()  # also a threshold, the stains or the landmarks
    opened = Signal(str)  # the role of a section that the user chose

    def __init__(self, session: Session) -> None:
        self._session = session
        self.by_role: dict[Role, Section] = {}
        self.settings: dict[Role, SectionSettings] = {}
        self.bar: JobBar | None = None
        """Where progress is shown, while step 6 exists."""
        self._is_awake = False
        session.slide_changed.connect(self._restore)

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
        if (fixed := self._session.slide) is None:
            raise CfmError("Open the H&E image first.")
        self.wake()
        chosen = SavedSection(Path(path))
        if (project := self._session.project) is not None and project.current is not None:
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

        self._run(f"Aligning {chosen.path.name}", lambda progress: chosen.open(fixed, progress), done)

    def align(self, role: Role) -> None:
        """Again, with the landmarks and settings as they are now."""
        fixed, slide, settings = self._session.slide, self.by_role[role].slide, self.settings[role]
        assert fixed is not None

        def work(progress: Progress) -> Section:
            return saved.place_section(fixed, slide.with_options(mpp=settings.mpp), settings, None, progress)

        self._run(f"Aligning {slide.name}", work, lambda section: self._take(role, section))

    def remove(self, role: Role) -> None:
        if self.bar is not None:
            self.bar.cancel()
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
            from napari_cfm.ihc.stains import stains_of

            def take(stains: Any) -> None:
                is_current = self.settings.get(role, settings).estimate_stains == settings.estimate_stains
                if is_current and role in self.by_role and self.by_role[role].slide is section.slide:
                    self.by_role[role] = replace(self.by_role[role], stains=stains)
                    self.settings_changed.emit()

            Job(
                self._session, lambda _: stains_of(section.slide, estimate=settings.estimate_stains), take
            ).start()
        self.settings_changed.emit()

    def _run(self, title: str, work: Callable[[Progress], Any], done: Callable[[Any], None]) -> None:
        if self.bar is None:
            Job(self._session, work, done).start()
        else:
            self.bar.run(title, work, done)

    def _take(self, role: Role, section: Section, is_new: bool = True) -> None:
        self.by_role[role] = replace(section, threshold=self.settings[role].threshold)
        if section.doubt:
            self._session.notify(
                section.doubt, "warning", lambda: any(each.doubt for each in self.by_role.values())
            )
        if is_new:
            self._save(saved.save_section, role, section)
            self._save(saved.save_settings, role, self.settings[role])
        self._announce()

    def _save(self, action: Callable[..., None], *arguments: Any) -> None:
        project = self._session.project
        if project is not None and project.current is not None:
            try:
                action(project, *arguments)
            except CfmError as error:
                self._session.notify(f"The IHC's alignment and settings are not saved. {error}", "warning")

    def _announce(self) -> None:
        slide = self.ihc.slide if self.ihc else None
        if slide is not self._session.ihc_slide:
            self._session.set_ihc_slide(slide)
        self.changed.emit()
        self.settings_changed.emit()

    def _restore(self) -> None:
        self.by_role, self.settings = {}, {}
        self._announce()
        project = self._session.project
        if (
            self._is_awake
            and self._session.slide is not None
            and project is not None
            and project.current is not None
        ):
            for role in ROLES:
                try:
                    if (stored := saved.saved_section(project, role)) is not None:
                        self._reopen(role, stored)
                except CfmError as error:
                    self._session.notify(str(error), "warning")

    def _reopen(self, role: Role, stored: SavedSection) -> None:
        fixed = self._session.slide
        assert fixed is not None

        def done(section: Section) -> None:
            if role not in self.by_role:
                self.settings[role] = stored.settings
                self._take(role, section, is_new=stored.alignment_file is None)

        def failed(reason: str) -> None:
            self._session.notify(f"This image's {ROLES[role]} section cannot be shown. {reason}", "warning")

        def work(progress: Progress) -> Section:
            return stored.open(fixed, progress)

        if stored.alignment_file is None and role == "ihc":
            self._run(f"Aligning {stored.path.name}", work, done)
        else:
            Job(self._session, work, done, on_error=failed).start()
