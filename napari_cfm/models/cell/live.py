"""Learning as the user clicks: features are kept, so a click costs a small fit and a pass over the view."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from napari_cfm.annotations.classes import EPITHELIAL
from napari_cfm.annotations.regions import bounds_of, points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.recipe import check_stain, shared_modality
from napari_cfm.models.card import ModelCard
from napari_cfm.models.cell import learning
from napari_cfm.models.cell.agreement import agreement_prior
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.examples import Described, Examples, chosen_cells, describe, labelled
from napari_cfm.models.cell.fitting import fit_classifier
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.cell.starter import renamed
from napari_cfm.models.cell.training import require_classes, seen_by_network, splits_of
from napari_cfm.models.examples import class_counts, on_usable_tissue, training_set
from napari_cfm.models.model import Model
from napari_cfm.models.network.detection import Detections, described_nuclei, is_in, nuclei_of
from napari_cfm.models.network.looks import look_of
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import Network, current_network, network_for
from napari_cfm.models.version1.model import WordCellModel
from napari_cfm.models.version1.upgrade import upgraded
from napari_cfm.project.cases import Case
from napari_cfm.slides.slide import Slide

MAX_LIVE_CELLS = 4000
_SEARCHED_BLOCKS, _MOST_CANDIDATES = 8, 4000
_AGREEING_IMAGES = 12
_HINT = np.float32(0.5)
_TAKEN_PX = 10
_WHOLE_PX = 6  # from the edge: a nucleus that is cut off cannot be judged

Key = tuple[object, ...]


class Suggestion(NamedTuple):
    """A nucleus to look at, the class that the model gives it, and the one that it is marked with."""

    position: tuple[float, float]
    likely: str = ""
    marked: str = ""


@dataclass
class _Seen:
    """One image's cells as last seen, by position, and the examples that they gave."""

    keys: np.ndarray
    described: Described
    state: Key
    examples: Examples
    look: np.ndarray


class LiveLearner:
    """Refines a `base` cell model with the marked cells, or without one learns from them alone.

    The result depends on the cells that are marked now, not on the order of edits. One call at a time.
    """

    def __init__(self, base: Model | None = None) -> None:
        if base is not None and not isinstance(base, CellModel | WordCellModel):
            raise CfmError(
                "Only a cell model can be refined. Choose the starter, or train with the cell method."
            )
        self.base = base
        self.model: CellModel | WordCellModel | None = base
        self._start = base if isinstance(base, CellModel) else None
        self._stain = "he"
        self._cases: list[Case] = []
        self._examples: Examples | None = None
        self._slides: dict[Key, Slide] = {}
        self._seen: dict[Key, _Seen] = {}
        self._priors: dict[Key, np.ndarray] = {}
        self._prior: np.ndarray | None = None
        self._nuclei: dict[Key, Detections] = {}

    @property
    def _network(self) -> Network:
        if self._start is not None:
            return self._start.network
        return current_network() if self.base else network_for(self._stain)

    def update(self, cases: Sequence[Case], progress: Progress = silent) -> Model:
        """Fit to all of these cases' cells. Only cells that are new or moved are described."""
        cases, notes = on_usable_tissue(
            [self._opened(case) for case in cases if len(case.cells)], portion(progress, 0, 0.1)
        )
        cases = [case for case in cases if len(case.cells)]
        is_vouched = bool(
            self.base and EPITHELIAL in self.base.card.targets and "cancer" in class_counts(cases)
        )
        if isinstance(self.base, CellModel):  # whoever marks cancer vouches that the epithelium may be that
            self._start = _for_cancer(self.base) if is_vouched else self.base
        known = (self._start or self.base).card.targets if self.base else ()
        classes = (*known, *sorted(set(class_counts(cases)) - set(known)))
        require_classes(classes)
        if not cases:
            assert self.base is not None
            self._cases, self._examples, self.model = [], None, self.base
            return self.base
        slides = [case.open() for case in cases]
        modality = shared_modality(slides)
        if self.base and not self.base.card.suits(modality):
            modality = self.base.card.modality
        for slide in slides:
            check_stain(slide, modality)
        self._stain = modality
        self._upgrade(slides, portion(progress, 0.1, 0.2))
        seen = [
            self._seen_in(
                case,
                index,
                classes,
                chosen,
                portion(progress, 0.2 + 0.8 * index / len(cases), 0.2 + 0.8 * (index + 1) / len(cases)),
            )
            for index, (case, chosen) in enumerate(
                zip(cases, chosen_cells(cases, MAX_LIVE_CELLS), strict=True)
            )
            if len(chosen)
        ]
        self._cases, self._examples = cases, Examples.joined([each.examples for each in seen])
        card = ModelCard(
            kind="cell", method="cell", targets=classes, modality=modality, trained_on=training_set(cases)
        )
        looks = np.vstack([*([self._start.looks] if self._start else []), *(each.look for each in seen)])
        self._prior = self._agreement(cases) if self.base is None or is_vouched else None
        classifier = self._fit(len(classes), self._examples)
        self.model = CellModel(self._with_history(card, notes), self._network, classifier, looks)
        return self.model

    def forget(self) -> None:
        self._cases, self._examples, self.model = [], None, self.base

    def suggestions(
        self,
        slide: Slide,
        count: int,
        skip: ArrayLike = (),
        regions: Sequence[np.ndarray] = (),
        progress: Progress = silent,
    ) -> list[Suggestion]:
        """The nuclei whose labels would help most, other than those at the `skip` positions.

        It searches the polygons, or the image; of a large one's tissue, a sample. It needs no model.
        """
        if not self._cases:
            self._stain = slide.stain_family
        passes, window = (
            Passes(slide, self._network, progress),
            bounds_of(regions) if len(regions) else Window.whole(slide.shape),
        )
        if (nuclei := self._nuclei_in(passes, window, progress)) is None:
            return []
        positions = np.clip(passes.to_image(nuclei.positions), 0, np.subtract(slide.shape, 1))
        is_free = KDTree(np.reshape(skip, (-1, 2))).query(positions)[0] > _TAKEN_PX * passes.downsample
        is_free &= is_in(positions, Window.whole(slide.shape).grown(-round(_WHOLE_PX * passes.downsample)))
        rows = np.flatnonzero(is_free & (points_inside(regions, positions) if len(regions) else True))
        rows = rows[:: len(rows) // _MOST_CANDIDATES + 1]
        model, features = (
            self.model if isinstance(self.model, CellModel) else self._start,
            nuclei.features[rows],
        )
        classifier = model.classifier_for(slide.stain_family) if model else None
        marked = features[:0] if self._examples is None else self._examples.features[self._examples.is_marked]
        best = learning.most_useful(classifier, marked, features, nuclei.chances[rows] ** 2, count)
        names = [""] * len(best)
        if model and classifier:
            labels = classifier.probabilities(classifier.logits(features[best])).argmax(axis=1)
            names = [model.card.targets[label] for label in labels]
        return [
            Suggestion(tuple(positions[rows[at]].tolist()), name)
            for at, name in zip(best, names, strict=True)
        ]

    def contradicted(self, confusion: learning.Confusion, slide: Slide) -> list[Suggestion]:
        """This image's marks that the other marks speak against."""
        examples, passes = self._marked(), Passes(slide, self._network)
        return [
            Suggestion(
                tuple(passes.to_image(examples.positions[at]).tolist()),
                confusion.classes[likely],
                confusion.classes[examples.labels[at]],
            )
            for at, likely in confusion.doubted
            if self._cases[examples.cases[at]].open().content_id == slide.content_id
        ]

    def validation(self, progress: Progress = silent) -> learning.Confusion:
        """Held-out results at the marked cells. They go on `model`'s card too."""
        examples, model = self._marked(), self._fitted()
        classes = model.card.targets
        splits = splits_of(examples, self._cases)
        result = learning.confusion(examples, splits, classes, partial(self._fit, len(classes)), progress)
        self.model = replace(model, card=model.card.model_copy(update={"validation": result.by_class}))
        return result

    def learning_curve(self, progress: Progress = silent) -> learning.LearningCurve:
        examples, count = self._marked(), len(self._fitted().card.targets)
        return learning.learning_curve(
            examples, splits_of(examples, self._cases), partial(self._fit, count), progress
        )

    @property
    def flattery(self) -> list[str]:
        """A remark, if what it builds on has already learnt from the cells that it is tested on."""
        seen = set(self.base.card.trained_on.images if self.base else ())
        count = sum(case.name in seen for case in self._cases)
        remark = f"The model that this builds on has seen {count} of these images, which flatters it."
        return seen_by_network(self._network, self._cases) or ([remark] if count else [])

    def _fit(self, class_count: int, examples: Examples) -> Classifier:
        stain = self._cases[0].open().stain_family
        return fit_classifier(
            examples, class_count, self._start.classifier_for(stain) if self._start else None, self._prior
        )

    def _agreement(self, cases: list[Case]) -> np.ndarray | None:
        """From the block with the most marks, in each of the images with the most."""
        priors: dict[Key, np.ndarray] = {}
        for case in sorted(cases, key=lambda each: (-len(each.cells), each.name))[:_AGREEING_IMAGES]:
            passes = Passes(case.open(), self._network)
            places = np.maximum(passes.from_image(case.cells.positions), 0).astype(int).tolist()
            counts = Counter(passes.block_at(*place) for place in places)
            block = max(sorted(counts), key=counts.__getitem__)
            if not passes.blocks(block):
                continue
            key = *passes.key, block
            priors[key] = (
                self._priors[key] if key in self._priors else agreement_prior(nuclei_of(passes, block)[0])
            )
        self._priors = priors
        return np.mean(list(priors.values()), axis=0) if priors else None

    def _upgrade(self, slides: list[Slide], progress: Progress) -> None:
        if self._start is None and isinstance(self.base, WordCellModel):
            self._start = upgraded(self.base, slides, progress)

    def _fitted(self) -> CellModel:
        if (model := self.model if isinstance(self.model, CellModel) else self._start) is None:
            raise CfmError("There is no model yet. Mark cells of two classes, or begin with the starter.")
        return model

    def _marked(self) -> Examples:
        if self._examples is None or len(np.unique(self._examples.labels[self._examples.is_marked])) < 2:
            raise CfmError("There is nothing to validate on yet. Mark cells of at least two classes.")
        return self._examples

    def _opened(self, case: Case) -> Case:
        key = (case.image, repr(sorted(case.options.items())))
        if case.slide is None and key not in self._slides:
            self._slides[key] = case.open()
        slide = case.slide or self._slides[key]
        return replace(case, slide=slide, cells=case.cells[case.cells.inside(slide.shape)])

    def _nuclei_in(self, passes: Passes, window: Window, progress: Progress) -> Detections | None:
        blocks = passes.blocks(covering(window, 1 / passes.downsample))
        keys = {
            (*passes.key, block): block for block in blocks[:: max(-(-len(blocks) // _SEARCHED_BLOCKS), 1)]
        }
        self._nuclei = {key: found for key, found in self._nuclei.items() if key in keys}
        missing = [key for key in keys if key not in self._nuclei]
        for done, (found, _) in enumerate(
            parallel_map(lambda key: described_nuclei(passes, keys[key]), missing)
        ):
            self._nuclei[missing[done]] = found
            progress((done + 1) / len(missing), "Finding nuclei")
        return Detections(*map(np.concatenate, zip(*self._nuclei.values(), strict=True))) if keys else None

    def _seen_in(
        self, case: Case, index: int, classes: tuple[str, ...], chosen: np.ndarray, progress: Progress
    ) -> _Seen:
        arrays = (case.cells.positions, case.cells.classes, case.unclassified, chosen, *case.regions)
        state = (index, classes, case.complete, *(array.tobytes() for array in arrays))
        passes = Passes(case.open(), self._network)
        old = self._seen.get(passes.key)
        if old is not None and old.state == state:
            return old
        positions = case.cells.positions[chosen]
        keys = positions @ [1, 1j]
        if old is None:
            described, look = describe(passes, positions, progress), look_of(case.open(), self._network)
        else:
            order = np.argsort(old.keys)
            places = order[np.minimum(np.searchsorted(old.keys[order], keys), len(order) - 1)]
            described, look = Described(*(each[places] for each in old.described)), old.look
            is_new = old.keys[places] != keys
            for values, new in zip(described, describe(passes, positions[is_new], progress), strict=True):
                values[is_new] = new
        examples = labelled(case, index, classes, chosen, passes, described)
        self._seen[passes.key] = _Seen(keys, described, state, examples, look)
        return self._seen[passes.key]

    def _with_history(self, card: ModelCard, notes: list[str]) -> ModelCard:
        if self.base is None or self._start is None:
            return card.model_copy(update={"notes": (*notes, *self.flattery)})
        before = self._start.card
        return card.model_copy(
            update={
                "trained_on": card.trained_on.model_copy(update={"credit": before.trained_on.credit}),
                "notes": (
                    *notes,
                    f"Refines a model that was trained on {before.trained_on}.",
                    *before.notes,
                    *self.flattery,
                ),
                "details": {"refines": self.base.identity, "limit": before.details.get("limit", "")},
            }
        )


def _for_cancer(model: CellModel) -> CellModel:
    """It knows epithelium, which is only a hint of cancer."""
    own = model.classifier
    hint = replace(own, weights=own.weights * _HINT, biases=own.biases * _HINT)
    return replace(renamed(model, EPITHELIAL, "cancer"), classifier=hint)
