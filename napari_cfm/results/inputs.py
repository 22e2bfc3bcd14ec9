"""What an image's results are made from. Each kind says so once, in `stamp`; being out of date follows."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any, TypeVar

from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.base.progress import Progress, silent
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.model import Model
from napari_cfm.models.network.calls import tissue_model_for
from napari_cfm.results.kinds import CALLS, CELLS, CHANNELS, CHECK, IHC_SCORE, QUADRATS, REFUSAL, QuadratTests
from napari_cfm.results.recipe import Recipe
from napari_cfm.results.records import ImageRecord, file_state
from napari_cfm.results.shelf import Shelf
from napari_cfm.results.stamps import Stamp, digest_of
from napari_cfm.results.store import Kept, ResultKind, ResultStore
from napari_cfm.sections.saved import Role
from napari_cfm.sections.section import Section
from napari_cfm.slides.slide import Slide

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class ImageInputs:
    record: ImageRecord
    shelf: Shelf = field(default_factory=Shelf)
    project_recipe: Recipe = field(default_factory=Recipe)
    store: ResultStore = field(default_factory=ResultStore)

    @property
    def name(self) -> str:
        return self.record.case.name

    @cached_property
    def slide(self) -> Slide:
        case = self.record.case
        return case.slide or self.store.remembered("slide", (case.options, file_state(case.image)), case.open)

    @cached_property
    def recipe(self) -> Recipe:
        return self.project_recipe.for_image(self.record.data)

    @cached_property
    def cell_model(self) -> Model | None:
        return self.shelf.cell_model(self.slide.stain_family, self.recipe)

    @cached_property
    def tissue_model(self) -> Model | None:
        """Without one, the compartments come from the cells."""
        return tissue_model_for(self.slide, self.recipe.organ)

    @cached_property
    def heatmap_models(self) -> list[Model]:
        stain = self.slide.stain_family
        return [*self.shelf.classifiers(stain, self.recipe), *self.shelf.markers(stain).values()]

    def model_of(self, target: str) -> Model | None:
        return next((each for each in reversed(self.heatmap_models) if target in each.card.targets), None)

    @property
    def heatmap_view(self) -> str:
        """A whole slide's relevance is worked out only for what is in view."""
        view = self.recipe.heatmap_view
        return "model" if view == "lrp" and self.slide.is_whole_slide else view

    @property
    def score_kind(self) -> ResultKind[Any] | None:
        """What is measured in its cells, or in those of its section."""
        if self.slide.is_fluorescence:
            return CHANNELS
        return IHC_SCORE if self.slide.is_ihc or "ihc" in self.record.sections else None

    @property
    def score_follows_cells(self) -> bool:
        """Whether the scored nuclei are the found ones.

        Their classes then change without a new measurement.
        """
        return self.slide.is_ihc and self.recipe.ihc.colour is None

    def section(self, role: Role, progress: Progress = silent) -> Section | None:
        """Aligned now, if it has not been."""
        if (saved := self.record.sections.get(role)) is None:
            return None
        key = self.section_state(role), saved.settings, self.slide.content_id
        return self.store.remembered(role, key, lambda: saved.open(self.slide, progress))

    def kept(self, kind: ResultKind[Value]) -> Value | None:
        """Whether or not it is out of date. A damaged one counts as missing."""
        kept = self.store.load(kind)
        return None if kept is None else kept.value

    def stamp(self, kind: ResultKind[Any], value: Any = None) -> Stamp:
        """What a result would be made from now. Only tests and checks need their `value` for that."""
        slide, finder = self.slide, self.cell_model
        if kind is CELLS:
            return Stamp.of(slide, finder.identity if finder else "")
        if kind is CALLS:
            return Stamp.of(slide, self.tissue_model.identity if self.tissue_model else "")
        if kind is CHANNELS or (kind is REFUSAL and slide.is_fluorescence):
            return Stamp.of(slide)
        if kind is QUADRATS:
            return Stamp.of(slide, "", self._test_inputs(value))
        if kind is CHECK:
            is_ihc = value.unit == "optical density" and "ihc" in self.record.sections
            measured = self.section_state("ihc") if is_ihc else self.record.spots_state
            return Stamp.of(slide, self._identity_of(value.target), {"the measurement": measured})
        settings, found = self.recipe.ihc, self.kept(CELLS)
        others: dict[str, object] = {"the stain's colour": (settings.chromogen, settings.colour)}
        if kind is REFUSAL:
            others["whether it is truly negative"] = settings.is_negative
        if slide.is_ihc:
            others["the searched area"] = found.searched if found else ()
        else:
            others["the section or its alignment"] = self.section_state("ihc")
            finder = self.shelf.cell_model("hdab", self.recipe)
        model = (
            ""
            if finder is None
            else finder.features_identity
            if self.score_follows_cells
            else finder.identity
        )
        return Stamp.of(slide, model, others)

    def changes(self, kind: ResultKind[Any]) -> list[str]:
        """What has changed since a kept result was made."""
        kept = self.store.load(kind)
        return [] if kept is None else kept.stamp.changes_in(self.stamp(kind, kept.value))

    def is_current(self, kind: ResultKind[Any]) -> bool:
        return self.store.load(kind) is not None and not self.changes(kind)

    def keep(self, kind: ResultKind[Value], value: Value) -> None:
        self.store.save(kind, Kept(value, self.stamp(kind, value)))

    def heatmap_stamp(self, target: str) -> Stamp:
        return Stamp.of(self.slide, self._identity_of(target), {"the kind of heatmap": self.heatmap_view})

    @property
    def heatmaps(self) -> dict[str, Heatmap]:
        """The kept ones of the models in use, whether or not they are out of date."""
        kept = self.store.heatmaps()
        targets = [name for model in self.heatmap_models for name in model.card.targets if name in kept]
        return {
            name: kept[name].value for name in targets if kept[name].value.image_shape == self.slide.shape
        }

    def heatmap_changes(self, target: str) -> list[str]:
        kept = self.store.heatmaps().get(target)
        return [] if kept is None else kept.stamp.changes_in(self.heatmap_stamp(target))

    @cached_property
    def digest(self) -> str:
        """Of all that the figures depend on. The image is not opened for it."""
        record, case = self.record, self.record.case
        marks = record.marks.positions, record.marks.classes, case.complete, case.regions
        models = {name: each.identity for name, each in self.shelf.models.items()}, list(self.shelf.models)
        image = case.name, file_state(case.image), case.options, self.section_state("ihc")
        edits = record.regions, record.rejected, record.regraded, record.data, marks
        return digest_of(
            [version("napari-cfm"), image, edits, models, self.project_recipe, self.store.state()]
        )

    def _identity_of(self, target: str) -> str:
        return model.identity if (model := self.model_of(target)) else ""

    def section_state(self, role: Role) -> object:
        if (saved := self.record.sections.get(role)) is None:
            return None
        settings = saved.settings
        placed = (
            file_state(saved.alignment_file)
            if saved.alignment_file
            else (settings.landmarks, settings.non_rigid)
        )
        return file_state(saved.path), settings.mpp, placed

    def _test_inputs(self, tests: QuadratTests) -> dict[str, object]:
        record, names = self.record, [name for each in tests.comparisons for name in each.result.names]
        area = tests.inputs.get("area")
        others: dict[str, object] = {
            "the regions": [each for each in record.regions if each.is_excluded or area != WHOLE_IMAGE]
        }
        for name in names:
            if name.endswith(" heatmap"):
                others[f"the {name}"] = self.heatmap_stamp(name.removesuffix(" heatmap"))
            elif name.startswith("marked "):
                others["the marks"] = record.marks.positions, record.marks.classes
            elif name.endswith(" cells"):
                others["the phenotypes"] = self.recipe.phenotypes, record.regraded
            elif name.endswith(" spots"):
                others["the spots"] = record.spots_state
            else:
                sections = record.sections.items()
                others["the sections"] = [
                    (self.section_state(role), each.settings) for role, each in sections
                ]
        return others
