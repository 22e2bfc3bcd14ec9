"""Pieces of H&E at 1 µm per pixel, with what is known of their epithelium and cancer."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from napari_cfm.base.files import atomic_path
from napari_cfm.base.geometry import Window
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.project.reading import read_cases
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.slide import Slide
from training import public
from training.context.teacher import looks_of, steady_directions

UNKNOWN = 255
_WITHOUT_EPITHELIUM = ("anthracosis", "fistula")
MALIGNANT, BENIGN = ("Adenocarcinoma", "High-grade IN"), ("Normal", "Polyp")
_OWNER = "sarah-antillia/Tensorflow-"
_MASKED = {  # the commit and the pixel size
    "Image-Segmentation-Augmented-CAMELYON": ("4af70a70c4", 1.0),
    "Image-Segmentation-Breast-Cancer-Histopathological-Images": ("b45d270bd1", 0.25),
    "Image-Segmentation-OCDC": ("19f5cab599", 0.5),
}
# Where these slides are tumour, as a model judged it from their overviews.
_TUMOURS = {
    "abdominal-mesothelioma": (0.45, 0.73, 0.74, 0.94),
    "breast-lobular-carcinoma": (0, 0, 1, 1),
    "BS12": (0.42, 0.46, 0.7, 0.82),
    "mucinous-adenocarcinoma-colon": (0.45, 0.28, 0.66, 0.7),
    "pleomorphism": (0.14, 0, 1, 0.62),
    "venous-invasion": (0.47, 0.22, 0.65, 0.36),
}
_BENIGN_PARTS = {"PDAC-benign-vs-malignant": (0.1, 0.35, 0.28, 0.72), "anthracosis": (0, 0, 1, 1)}
_ALIKE = {"oesophagus": "head-and-neck"}  # squamous mucosa
_SIDE_UM = 320


class Patch(NamedTuple):
    """`labels` is (rows, columns, 2): whether a pixel is epithelium, and whether it is cancer; or `UNKNOWN`.

    `looks` are the teacher's. `patient` is given where some have far more patches than others.
    """

    kind: str
    organ: str
    pixels: np.ndarray
    labels: np.ndarray
    looks: np.ndarray = np.empty(0)
    patient: str = ""


def read_patches(data: Path, work: Path, with_ocelot: bool) -> list[Patch]:
    """Breast fold 0, and the colon cases and OCELOT patients that are reported on, are left out."""
    patches = [each for reader in (_colon, _breast, _masked, _atlas) for each in _read(reader, data, work)]
    sample = [each.pixels for each in patches if each.organ != "colon" and min(each.pixels.shape[:2]) > 200]
    [directions] = _kept(work / "directions.npz", lambda: [steady_directions(sample[::3])])
    parts = {"main": patches}
    if with_ocelot:
        patients = public.ocelot(data).query("not is_reported")["patient"]
        fields = zip(_read(_ocelot, data, work), patients, strict=True)
        parts["ocelot"] = [each._replace(patient=patient) for each, patient in fields]
    return [
        patch._replace(looks=looks)
        for name, own in parts.items()
        for patch, looks in zip(
            own, _kept(work / f"looks_{name}.npz", partial(_looks, own, directions)), strict=True
        )
    ]


def _looks(patches: list[Patch], directions: np.ndarray) -> list[np.ndarray]:
    return [looks_of(each.pixels, directions) for each in patches]


def _read(reader: Callable[[Path], Iterator[Patch]], data: Path, work: Path) -> list[Patch]:
    def arrays() -> list[np.ndarray]:
        read = list(reader(data))
        return [np.array([each[:2] for each in read]), *(np.dstack(each[2:4]) for each in read)]

    names, *images = _kept(work / f"patches{reader.__name__}.npz", arrays)
    return [
        Patch(kind, organ, image[..., :3].copy(), image[..., 3:].copy())
        for (kind, organ), image in zip(names.tolist(), images, strict=True)
    ]


def _kept(path: Path, make: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
    if not path.exists():
        arrays = make()
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            np.savez(temporary, *arrays)
    with np.load(path) as stored:
        return list(stored.values())


def _patch(
    kind: str, organ: str, pixels: np.ndarray, mpp: float, epithelium: np.ndarray, cancer: np.ndarray
) -> Patch:
    pixels = cv2.resize(pixels, None, fx=mpp, fy=mpp, interpolation=cv2.INTER_AREA)
    labels = np.dstack([epithelium, cancer]).astype(np.uint8)
    return Patch(
        kind, organ, pixels, cv2.resize(labels, pixels.shape[1::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    )


def _rgb(path: Path) -> np.ndarray:
    return cv2.cvtColor(cv2.imread(str(path)), cv2.COLOR_BGR2RGB)


def _mask(path: Path) -> np.ndarray:
    return cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)


def _of_cancer(kind: str, organ: str, pixels: np.ndarray, mpp: float, cancer: np.ndarray) -> Patch:
    """What is not cancer may still be epithelium."""
    return _patch(kind, organ, pixels, mpp, np.where(cancer == 1, 1, UNKNOWN), cancer)


def _colon(data: Path) -> Iterator[Patch]:
    """An adenoma with low-grade dysplasia is no cancer."""
    for row in public.colon_fields(data).query("not is_reported").itertuples():
        epithelium, is_malignant = _mask(row.mask) > 127, row.diagnosis in MALIGNANT
        kind = "colon cancer" if is_malignant else "benign colon" if row.diagnosis in BENIGN else "adenoma"
        yield _patch(kind, "colon", _rgb(row.image), 1.0, epithelium, epithelium & is_malignant)


def _breast(data: Path) -> Iterator[Patch]:
    """A pixel has the class of the nearest marked cell."""
    for case in read_cases(data / "breast" / "manifest.csv"):
        if case.fold != "0":
            slide = case.open()
            distances, nearest = KDTree(case.cells.positions).query(
                np.argwhere(np.ones(slide.shape, bool)), distance_upper_bound=40
            )
            is_cancer = np.append(case.cells.classes == "cancer", False)[nearest]
            labels = np.where(is_cancer & (distances > 20), UNKNOWN, is_cancer).reshape(slide.shape)
            yield _patch("breast", "breast", slide.read(Window.whole(slide.shape)), 0.5, labels, labels)


def _masked(data: Path) -> Iterator[Patch]:
    """These files have red and blue swapped."""
    for name, (commit, mpp) in _MASKED.items():
        for image, mask in public.masked_images(_OWNER + name, commit):
            cancer = _mask(mask) > 127
            yield _patch("masked", "", cv2.imread(str(image)), mpp, cancer, cancer)


def _atlas(data: Path) -> Iterator[Patch]:
    """Their epithelium is model-labelled, by the starter. Both sides come from the atlas's scanners."""
    for slide in (each for each in public.atlas(data, "train") if each.stain == "he"):
        is_tumour, organ = slide.case in _TUMOURS, _ALIKE.get(slide.organ, slide.organ)
        box = (_TUMOURS | _BENIGN_PARTS).get(slide.case, (0, 0, 1, 1) if slide.cancer == "no" else None)
        count = 80 if organ in ("colon", "stomach", "kidney", "endometrium") else 30
        for pixels in slide.fields(count, 2 * _SIDE_UM, 0.5, box=box) if box else ():
            field = Slide.from_array(pixels, 0.5, modality="he", keep_artefacts=True)
            logits = cv2.GaussianBlur(
                Explainer(starter_model(), field).raw(Window.whole(field.shape))[0], (0, 0), 6
            )
            is_white = cv2.blur(pixels.min(axis=2), (25, 25)) > 215
            epithelium = np.select([is_white | (logits < -1.5), logits > 0.8], [0, 1], UNKNOWN) * (
                slide.case not in _WITHOUT_EPITHELIUM
            )
            kind = "atlas cancer" if is_tumour else "atlas benign"
            yield _patch(kind, organ, pixels, 0.5, epithelium, epithelium * is_tumour)


def _ocelot(data: Path) -> Iterator[Patch]:
    for row in public.ocelot(data).query("not is_reported").itertuples():
        mask = _mask(row.mask)
        yield _of_cancer(
            "ocelot",
            row.organ,
            _rgb(row.tissue_image),
            row.tissue_mpp,
            np.where(mask == UNKNOWN, UNKNOWN, mask == 2),
        )
