"""Real IHC: nuclei and classes under stain, where the stain lies, what is analysed, and HER2 scores.

    python -m benchmarks.stains [cores] [location] [ocelot] [her2] [lymphocytes] [recognition] [--every N]

`--every N` takes every Nth core. The public sets are read as `training/public.py` says.
"""

import argparse
from collections import Counter

import cv2
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.common import machine, nucleus_set, reference_data
from benchmarks.matching import MATCH_UM, f1, matched_centres
from napari_cfm import CfmError, Window, find_nuclei, open_slide, starter_model
from napari_cfm.scores.ihc import IhcScore
from napari_cfm.scores.measuring import measure_ihc
from napari_cfm.scores.settings import IhcSettings
from napari_cfm.stains.separation import DAB_THRESHOLD, Stains
from napari_cfm.tissue.finding import tissue_of
from training import public

STRONG_DAB, NO_DAB, WELL_MATCHED = 0.4, 0.05, 0.6
_AROUND_PX = 21  # 15 µm


def dab_of(slide):
    """With standard colours, and without the product's map. The black frame has none."""
    pixels = slide.read(Window.whole(slide.shape))
    white = tuple(np.quantile(pixels[::8, ::8], 0.97, axis=(0, 1)))
    blue, brown = Stains(white=white).separate(pixels)
    framed = np.pad(pixels.max(axis=2) < 20, 1, constant_values=True)
    labels = ndimage.label(framed)[0]
    is_lit = cv2.erode((labels != labels[0, 0]).view(np.uint8), np.ones((15, 15)))[1:-1, 1:-1] > 0
    return brown * is_lit, (blue + brown > 0.15) & is_lit


def carried(he, ihc, core, positions):
    """From the H&E to the IHC: the listed shift, refined by matching the pictures around each place."""
    first, second = (
        cv2.GaussianBlur(each.read(Window.whole(each.shape))[..., 0].astype(np.float32), (0, 0), 1)
        for each in (he, ihc)
    )
    moved, side, slack = positions - (core.dy, core.dx), 128, 14
    is_placed = np.zeros(len(positions), bool)
    for corner in np.unique(positions // side * side, axis=0).astype(int):
        top, left = corner - (core.dy, core.dx) - slack
        patch = first[corner[0] :, corner[1] :][:side, :side]
        around = second[max(top, 0) :, max(left, 0) :][: side + 2 * slack, : side + 2 * slack]
        if min(top, left) >= 0 and around.shape == (side + 2 * slack,) * 2 and patch.shape == (side, side):
            _, best, _, place = cv2.minMaxLoc(cv2.matchTemplate(around, patch, cv2.TM_CCOEFF_NORMED))
            own = (positions // side * side == corner).all(axis=1)
            moved[own] += np.array(place[::-1]) - slack
            is_placed[own] = best > 0.4
    return moved, is_placed


def cores(table):
    rows = []
    for core in table[table.match > WELL_MATCHED].itertuples():
        he, ihc = open_slide(core.he, public.LUNG_MPP), open_slide(core.ihc, public.LUNG_MPP)
        first = find_nuclei(he, starter_model())
        second = find_nuclei(ihc, starter_model() if starter_model().card.suits("hdab") else None)
        places, is_placed = carried(he, ihc, core, first.positions)
        dab = ndimage.map_coordinates(cv2.blur(dab_of(ihc)[0], (_AROUND_PX,) * 2), places.T, order=0)
        distances, nearest = KDTree(second.positions).query(places)
        is_found = distances < MATCH_UM / public.LUNG_MPP
        columns = {
            "dab": dab,
            "found": is_found,
            "kept": first.classes == second.classes[nearest],
            "kind": first.classes,
        }
        rows.append(pd.DataFrame(columns)[is_placed])
    cells = pd.concat(rows)
    bare, strong = cells[cells.dab < NO_DAB], cells[cells.dab > STRONG_DAB]
    print(
        f"{len(rows)} cores: found again {bare.found.mean():.3f} of {len(bare):,} without DAB, "
        f"{strong.found.mean():.3f} of {len(strong):,} in strong DAB, "
        f"ratio {strong.found.mean() / bare.found.mean():.3f}"
    )
    again = cells[cells.found]
    print(f"Class kept: {again.kept.mean():.3f};", again.groupby("kind").kept.mean().round(3).to_dict())


def location(table):
    places, analysed = Counter(), np.zeros(2)
    for core in table.itertuples():
        slide = open_slide(core.ihc, public.LUNG_MPP)
        (dab, is_tissue), tissue = dab_of(slide), tissue_of(slide)
        is_positive = dab > DAB_THRESHOLD
        analysed += (
            tissue.read(tissue.analysed, Window.whole(slide.shape), 1)[is_positive].sum(),
            is_positive.sum(),
        )
        if is_positive.sum() > 0.2 * is_tissue.sum():
            places[measure_ihc(slide).staining.location] += 1
    print("Cores with DAB on a fifth of the tissue:", dict(places))
    print(f"DAB-positive tissue of {len(table)} cores that is analysed: {analysed[0] / analysed[1]:.4f}")
    fields = [
        measure_ihc(case.open(), settings=IhcSettings(is_negative=True)) for case, _, _ in nucleus_set("ki67")
    ]
    print("Ki67 fields:", dict(Counter(each.staining.location for each in fields)))


def ocelot(table):
    areas = np.zeros(2)
    for pair in table.itertuples():
        slide = open_slide(pair.tissue_image, pair.tissue_mpp)
        is_cancer, tissue = cv2.imread(str(pair.mask), cv2.IMREAD_GRAYSCALE) == 2, tissue_of(slide)
        areas += tissue.read(tissue.analysed, Window.whole(slide.shape), 1)[is_cancer].sum(), is_cancer.sum()
    print(f"Marked cancer of {len(table)} OCELOT fields that is analysed: {areas[0] / areas[1]:.4f}")


def her2():
    steps = []
    for path, named in public.her2_photographs().items():
        try:
            measured = measure_ihc(open_slide(path, 0.25), settings=IhcSettings(is_negative=True))
        except CfmError as error:
            print(error)
            steps.append(3)
            continue
        score = IhcScore(measured, IhcSettings(compartment="membrane"))
        print(f"{path.stem}: {score.her2}", tuple(score.tumour_grades), measured.staining.location)
        steps.append(abs(int(score.her2[0]) - int(named[0])))
    print(f"HER2: {steps.count(0)} of {len(steps)} right, {sum(step <= 1 for step in steps)} within one step")


def lymphocytes():
    counts, totals = np.zeros(2), np.zeros(2)
    for image, mask in public.masked_images("sarah-antillia/Tensorflow-Image-Segmentation-IHC", "31675eeb9a"):
        labels, count = ndimage.label(cv2.imread(str(mask), cv2.IMREAD_GRAYSCALE) > 127)
        marked = np.reshape(ndimage.center_of_mass(labels > 0, labels, range(1, count + 1)), (-1, 2))
        score = IhcScore(
            measure_ihc(open_slide(image, 0.12), settings=IhcSettings(is_negative=True)),
            IhcSettings(marker="CD3"),
        )
        counts += matched_centres(score.nuclei.positions[score.cell_grades > 0], marked, MATCH_UM / 0.12)
        totals += score.grades.positive, count
    print(f"CD3 or CD8: {totals[0]:.0f} positive cells for {totals[1]:.0f} marked, F1 {f1(counts):.3f}")


def recognition(lung, organs):
    data = reference_data()
    index = pd.read_csv(data / "nuclei" / "index.csv")
    tests = public.atlas(data, "test")
    sets = {
        "H&E": [
            *(data / "nuclei" / name for name in index[index.set.isin(["colon", "monuseg"])].image),
            *lung.he,
            *organs.cell_image,
            *(each.path for each in tests if each.stain == "he"),
        ],
        "H-DAB": [
            *(data / "nuclei" / name for name in index[index.set == "ki67"].image),
            *lung.ihc,
            *public.her2_photographs(),
            *(each.path for each in tests if each.stain == "hdab"),
        ],
    }
    for name, paths in sets.items():
        print(f"{name} is taken for", dict(Counter(open_slide(path).modality for path in paths)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--every", type=int, default=1)
    arguments = parser.parse_args()
    lung, organs = (read(reference_data())[:: arguments.every] for read in (public.lung_cores, public.ocelot))
    parts = {
        "cores": lambda: cores(lung),
        "location": lambda: location(lung),
        "ocelot": lambda: ocelot(organs),
        "her2": her2,
        "lymphocytes": lymphocytes,
        "recognition": lambda: recognition(lung, organs),
    }
    print(machine(), starter_model().network.name)
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
