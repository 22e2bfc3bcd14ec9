"""One histogram of visual words for each patient, and the join of those patients to a table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_cfm.base.cache import RESULTS_VERSION, load_arrays, store_arrays
from napari_cfm.base.cluster import Cluster
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.cohort.confounding import site_codes
from napari_cfm.cohort.engines.shared import check_patient_count
from napari_cfm.cohort.patients import (
    Matching,
    examples,
    group_by_patient,
    left_out_images,
    parse_barcode,
)
from napari_cfm.cohort.pictures import fingerprint, refuse_shared_pictures, traits_of
from napari_cfm.cohort.tables import columns
from napari_cfm.cohort.tables.feature_table import FeatureTable
from napari_cfm.features.recipe import shared_modality
from napari_cfm.features.vocabulary import Vocabulary
from napari_cfm.models.card import Method
from napari_cfm.models.kernel.molecular import learn_molecular_vocabulary, normalised, word_counts
from napari_cfm.models.kernel.settings import checked_method, molecular_recipe
from napari_cfm.models.kernel.svm import TrainingKernel
from napari_cfm.models.model import StoredArrays, vocabulary_arrays, vocabulary_from_arrays
from napari_cfm.project.cases import Case
from napari_cfm.slides.reference import SlideReference
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

DEFAULT_METHOD = "learnt"
_VOCABULARY_IMAGES = 128  # all are open at once, and some systems allow 256 open files
_SITE_COLUMNS = ("site", "hospital", "batch", "centre", "center", "institution")


@dataclass(frozen=True, eq=False)
class Cohort:
    patients: list[str]
    images: list[list[str]]
    """The names of each patient's images, which make one sample."""
    sites: list[str]
    """Blank where unknown."""
    histograms: np.ndarray
    vocabulary: Vocabulary
    method: Method
    traits: np.ndarray | None = None
    """(patients, traits): see `traits_of`. Saved screens do not hold them."""

    @cached_property
    def kernel(self) -> np.ndarray:
        """The intersection kernel, with unit variance in Hilbert space."""
        return TrainingKernel(self.histograms, self.vocabulary.bounds, "intersection").matrix

    @property
    def site_codes(self) -> np.ndarray:
        return site_codes(self.sites)


class Description(NamedTuple):
    """Of one image."""

    counts: np.ndarray
    fingerprint: np.ndarray
    traits: np.ndarray
    content_id: str
    stain: str
    left_out: str
    """The kinds, if they take up much of it."""


class ImagedCohort(NamedTuple):
    cohort: Cohort
    table: FeatureTable
    """With the cohort's patients as its samples."""
    matching: Matching
    notes: list[str]


def join(
    cases: Sequence[Case],
    table: FeatureTable,
    method: str = DEFAULT_METHOD,
    *,
    site_column: str | None = None,
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> ImagedCohort:
    """Describe the images of the table's patients. An image that cannot be read is left out and named.

    The words are learnt from all images and no labels, so other tables of the cohort find them cached.
    """
    chosen: Method = "fast" if method == "cell" else checked_method(method)
    groups = group_by_patient(cases)
    matching = table.match(list(groups))
    check_patient_count(len(matching.columns))
    if len(matching.columns) < 2:
        raise CfmError(
            f"{table.path}: only one patient with images is in it. Give both the same patient ids."
        )
    site_row = table.row_of(site_column) if site_column else None
    failures: dict[Case, str] = {}
    everybody = [case for group in groups.values() for case in group]
    vocabulary = _vocabulary(everybody, chosen, portion(progress, 0, 0.15))
    wanted = [case for patient in matching.patients for case in groups[patient]]
    counts: dict[Case, Description] = {}
    for case, result in _count_all(wanted, vocabulary, cluster, portion(progress, 0.15, 1)):
        if isinstance(result, str):
            failures[case] = result
        else:
            counts[case] = result
    if not counts:
        raise CfmError(next(iter(failures.values())))
    used = {patient: [case for case in groups[patient] if case in counts] for patient in matching.patients}
    images = [(patient, case) for patient, own in used.items() for case in own]
    refuse_shared_pictures(
        [(patient, _shown_name(case), counts[case].content_id) for patient, case in images],
        np.array([counts[case].fingerprint for _, case in images]),
    )
    matching = matching.without({patient: "no usable image" for patient, own in used.items() if not own})
    used = {patient: used[patient] for patient in matching.patients}
    joined = table.by_patient(matching)
    cohort = Cohort(
        matching.patients,
        [[case.name for case in own] for own in used.values()],
        _sites(list(used.values()), joined, site_row),
        normalised(np.array([sum(counts[case].counts for case in own) for own in used.values()]), vocabulary),
        vocabulary,
        chosen,
        np.array([np.mean([counts[case].traits for case in own], axis=0) for own in used.values()]),
    )
    notes = [table.summary(), matching.summary(), *left_out_images(cases)]
    notes += [f"Image left out: {reason}" for reason in sorted(failures.values())]
    notes += _tissue_notes([(case, counts[case]) for _, case in images])
    if nameless := sum(not own[0].has_patient and not parse_barcode(name) for name, own in used.items()):
        notes.append(
            f"Images without a patient id count as a patient each: {nameless:,}. If some are of the same "
            "patient, the accuracy is too high."
        )
    return ImagedCohort(cohort, joined, matching, notes)


def _shown_name(case: Case) -> str:
    return case.name if case.image is None else f"{case.image.parent.name}/{case.name}"


def _tissue_notes(images: list[tuple[Case, Description]]) -> list[str]:
    notes = []
    if spoilt := [case.name for case, found in images if found.left_out]:
        kinds = sorted({kind for _, found in images for kind in found.left_out.split(", ") if kind})
        notes.append(
            f"Parts of {len(spoilt):,} images were left out ({', '.join(kinds)}){examples(spoilt, ': ')}."
        )
    stains = Counter(found.stain for _, found in images)
    if odd := [case.name for case, found in images if found.stain != stains.most_common(1)[0][0]]:
        notes.append(
            f"Warning: {len(odd):,} images seem to have another stain than the rest{examples(odd, ': ')}."
        )
    return notes


def _sites(groups: list[list[Case]], table: FeatureTable, row: int | None) -> list[str]:
    """From the column that the user named; else from the images' list; else from a column such as `batch`."""
    if row is None:
        listed = [next((case.site for case in own if case.site), "") for own in groups]
        row = None if any(listed) else columns.find(table.names, _SITE_COLUMNS)
        if row is None:
            return listed
    return table.feature(row).texts()


def _vocabulary(cases: list[Case], method: Method, progress: Progress) -> Vocabulary:
    slides: list[Slide] = []
    errors = []
    spread = np.linspace(0, len(cases) - 1, min(len(cases), _VOCABULARY_IMAGES)).round().astype(int)
    for done, index in enumerate(spread):
        progress(0.2 * done / len(spread), "Opening the images")
        try:
            slides.append(cases[index].open())
        except CfmError as error:
            errors.append(error)
    recipe = molecular_recipe(method, shared_modality(slides) if slides else "he")
    usable = []
    for slide in slides:
        try:
            usable.append(
                (slide, f"{slide.content_id} {slide.options.tissue_choices} {recipe.downsample_for(slide)!r}")
            )
        except CfmError as error:
            errors.append(error)
    if not usable:
        raise errors[0] if errors else CfmError("There are no images of tumour tissue. Add some.")
    key = ("cohort words", RESULTS_VERSION, recipe.model_dump_json(), *(name for _, name in usable))
    if (stored := load_arrays(key)) is not None:
        return vocabulary_from_arrays(recipe, StoredArrays(stored))
    vocabulary = learn_molecular_vocabulary([slide for slide, _ in usable], method, portion(progress, 0.2, 1))
    store_arrays(key, vocabulary_arrays(vocabulary), is_result=True)
    return vocabulary


def describe_image(slide: Slide, vocabulary: Vocabulary, progress: Progress = silent) -> Description:
    """It is kept for longer than the word maps that its counts come from."""
    downsample = vocabulary.downsample_for(slide)
    key = (
        "description",
        RESULTS_VERSION,
        slide.content_id,
        slide.mpp,
        slide.options.tissue_choices,
        vocabulary.identity,
    )
    if (stored := load_arrays(key)) is None:
        counts, tissue = word_counts(slide, vocabulary, progress), tissue_of(slide)
        stored = {"counts": counts, "fingerprint": fingerprint(slide), "traits": traits_of(slide, downsample)}
        stored["left_out"] = np.array(", ".join(tissue.left_out_px if tissue.is_much_left_out else ()))
        store_arrays(key, stored, is_result=True)
    arrays = stored["counts"], stored["fingerprint"], stored["traits"]
    return Description(*arrays, slide.content_id, slide.apparent_modality, str(stored["left_out"]))


def _count_on_worker(task: tuple[int, SlideReference], vocabulary: Vocabulary) -> Description | str:
    try:
        return describe_image(task[1].open(), vocabulary)
    except CfmError as error:
        return str(error)


def _count_all(
    cases: list[Case], vocabulary: Vocabulary, cluster: Cluster | None, progress: Progress
) -> Iterator[tuple[Case, Description | str]]:
    """Each image's description, or what is wrong with it."""
    finished = 0

    def report(*_: object) -> None:
        progress(finished / len(cases), f"Describing the images: {finished:,} of {len(cases):,}")

    def count(case: Case) -> tuple[Case, Description | str]:
        try:
            return case, describe_image(case.open(), vocabulary, report)
        except CfmError as error:
            return case, str(error)

    results: Iterator[tuple[Case, Description | str]]
    if cluster is None:
        results = parallel_map(count, cases)
    else:
        tasks = []
        for index, case in enumerate(cases):
            try:
                tasks.append((index, SlideReference.to(case.open())))
            except CfmError as error:
                yield case, str(error)
        answers = cluster.map(_count_on_worker, tasks, vocabulary, waiting=report)
        results = ((cases[task[0]], answer) for task, answer in answers)
    for result in results:
        finished += 1
        report()
        yield result
