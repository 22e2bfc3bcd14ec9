"""The share of cells that keep their place and class under artefacts, and how the tissue
map treats clean sets.

python -m benchmarks.artefacts
"""

import numpy as np

from benchmarks import spoiling
from benchmarks.common import breast_cases, machine, nucleus_set
from benchmarks.matching import kept_share
from napari_cfm.base.geometry import Window
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.finding import find_nuclei
from napari_cfm.models.suitability import doubts_about
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

_CROP_EDGE_PX = 64


def cells_of(pixels: np.ndarray, shift: tuple[int, int] = (0, 0)):
    slide = Slide.from_array(np.ascontiguousarray(pixels), 0.5)
    if slide.modality != "he":
        print(f"One picture is taken for {slide.modality}, and is set to H&E")
    nuclei = find_nuclei(slide.with_options(modality="he"), starter_model())
    nuclei.positions[:] += shift
    return nuclei


def invariance(crops: list[np.ndarray]) -> None:
    random, shares = np.random.default_rng(0), {}
    for index, crop in enumerate(crops):
        alone, slide = cells_of(crop), spoiling.on_glass(crop)
        on_glass = cells_of(slide)
        for kind, spoil in spoiling.BESIDE.items():
            spoilt = cells_of(spoil(slide, crops[index - 1], random))
            shares.setdefault(f"{kind} beside", []).append(
                kept_share(on_glass, spoilt, spoiling.tissue_window(crop))
            )
        for kind, spoil in spoiling.LIGHT.items():
            shares.setdefault(kind, []).append(kept_share(alone, cells_of(spoil(crop, random))))
        top, left = random.integers(20, 70, 2).tolist()
        part = Window(top, left, crop.shape[0] - 30, crop.shape[1] - 30)
        shares.setdefault("a crop", []).append(
            kept_share(alone, cells_of(crop[part.slices], part[:2]), part.grown(-_CROP_EDGE_PX))
        )
    for kind, values in shares.items():
        print(f"{kind:14} mean {np.mean(values):.3f}, lowest {np.min(values):.3f} of {len(values)} patients")


def clean_sets(breast: list) -> None:
    sets = {"breast": [(case.open(), case.cells.positions) for case in breast]}
    for name in ("colon", "monuseg", "intestine", "ki67"):
        sets[name] = [(case.open(), case.cells.positions) for case, _, _ in nucleus_set(name)]
    for name, images in sets.items():
        usable = np.concatenate(
            [tissue_of(slide).at(tissue_of(slide).analysed, cells) for slide, cells in images]
        )
        corrected = sum(bool(tissue_of(slide).light.faults) for slide, _ in images)
        print(
            f"{name:10} {usable.mean():.4f} of the marked cells are analysed; "
            f"light corrected in {corrected} of {len(images)}"
        )
    doubts = [doubt for slide, _ in sets["breast"] for doubt in doubts_about(slide, [starter_model()])[:1]]
    print(f"Warnings on {len(doubts)} of {len(breast)} clean breast images", *doubts, sep="\n")


def main() -> None:
    print(machine(), starter_model().network.name)
    breast = breast_cases()
    patients = {case.patient: case.open() for case in breast if case.fold == "0"}
    invariance([slide.read(Window.whole(slide.shape)) for slide in patients.values()])
    clean_sets(breast)


if __name__ == "__main__":
    main()
