"""Cancer in other organs than breast, on patients and atlas cases that no network was trained on.

    python -m benchmarks.organs [six] [benign] [colon] [clicks] [tuning]

With `tuning`, it measures on training patients and further atlas cases: choose settings on these alone.
"""

import sys
from collections import defaultdict

import cv2
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks.common import machine, private_cache, reference_data
from benchmarks.matching import MATCH_UM, f1, matched_centres
from napari_cfm import Case, Cells, Slide, find_nuclei, open_slide, starter_model
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.network.calls import tissue_calls
from napari_cfm.models.organs import IN_ORGANS_PACKAGE
from napari_cfm.scores.compartments import BENIGN, CANCER, regridded
from napari_cfm.scores.tumour import TumourAreas
from training import public

CLICKS, REPEATS, FEWEST_OF_A_CLASS = 10, 3, 30


def compartments(slide, organ):
    areas = TumourAreas(Nuclei.none([], 1, slide.mpp), slide, calls=tissue_calls(slide, organ))
    return regridded(areas.codes, areas.downsample, slide.shape, 1)


def cancer_area(slide, organ):
    return compartments(slide, organ) == CANCER


def six_organs(pairs):
    rows = []
    for pair in pairs.itertuples():
        slide = open_slide(pair.cell_image, pair.cell_mpp, modality="he")
        found, (places, is_cancer) = (
            find_nuclei(slide, starter_model(pair.organ)),
            public.ocelot_cells(pair.cells),
        )
        called, reach = found.cells.classes == "cancer", MATCH_UM / pair.cell_mpp
        mask = cv2.imread(str(pair.mask), cv2.IMREAD_GRAYSCALE)
        area = cancer_area(open_slide(pair.tissue_image, pair.tissue_mpp, modality="he"), pair.organ)
        ours, theirs = area[mask != 255], mask[mask != 255] == 2
        rows.append(
            {
                "organ": pair.organ,
                "cancer": matched_centres(found.positions[called], places[is_cancer], reach),
                "other": matched_centres(found.positions[~called], places[~is_cancer], reach),
                "area": np.array([(ours & theirs).sum(), (ours | theirs).sum()]),
                "error": abs(called.mean() - is_cancer.mean()) if len(places) and len(found) else np.nan,
            }
        )
    table = pd.DataFrame(rows)
    for organ, own in [*table.groupby("organ"), ("all", table)]:
        print(
            f"{organ}, {len(own)} fields: mean F1 {(f1(own.cancer.sum()) + f1(own.other.sum())) / 2:.3f}, "
            f"IoU {np.divide(*own.area.sum()):.3f}, error of the cancer share {own.error.mean():.3f}"
        )


def cancer_free(slides):
    """Of 40 random fields of each slide."""
    shares = defaultdict(list)
    for slide in slides:
        if slide.stain == "he" and slide.cancer == "no" and slide.organ in ("colon", *IN_ORGANS_PACKAGE):
            fields = [
                Slide.from_array(each, 0.5, modality="he") for each in slide.fields(40, 768, 0.5, seed=1)
            ]
            named = [
                np.concatenate([find_nuclei(field, starter_model(organ)).cells.classes for field in fields])
                for organ in (slide.organ, "breast")
            ]
            shares[slide.organ].append(own := [np.mean(each == "cancer") for each in named])
            print(f"{slide.name}: {own[0]:.3f} of the cells are called cancer; as breast, {own[1]:.3f}")
    for organ, own in shares.items():
        print(f"cancer-free {organ}: {np.mean(own, axis=0)[0]:.3f}")


def colon(fields):
    """The nuclei within the marked epithelium, and that area itself."""
    rows = []
    for field in fields.itertuples():
        slide, epithelium = open_slide(field.image, 1.0, modality="he"), cv2.imread(str(field.mask), 0) > 127
        cells = find_nuclei(slide, starter_model("colon")).cells
        names = cells.classes[epithelium[tuple(cells.positions.round().astype(int).T)]]
        area = compartments(slide, "colon")[epithelium]
        counts = (names == "cancer").sum(), (names == "normal epithelium").sum(), len(names)
        rows.append((field.diagnosis, 1, *counts, (area == CANCER).sum(), (area == BENIGN).sum(), area.size))
    table = pd.DataFrame(
        rows, columns=["diagnosis", "fields", "cancer", "benign", "cells", "called", "spared", "area"]
    )
    for row in table.groupby("diagnosis").sum().itertuples():
        print(
            f"{row.Index}, {row.fields} fields: called cancer, "
            f"{row.called / row.area:.3f} of the epithelium and "
            f"{row.cancer / row.cells:.3f} of the nuclei in it; called benign epithelium, "
            f"{row.spared / row.area:.3f} and {row.benign / row.cells:.3f}"
        )


def clicks(pairs):
    """Without the organs' package, which the starter for an unknown organ does not use."""
    rows = []
    for pair in pairs.itertuples():
        places, is_cancer = public.ocelot_cells(pair.cells)
        if min(is_cancer.sum(), (~is_cancer).sum()) < FEWEST_OF_A_CLASS:
            continue
        slide = open_slide(pair.cell_image, pair.cell_mpp, modality="he")
        for name, base in (("building on the starter", starter_model("other")), ("from nothing", None)):
            learner = LiveLearner(base)
            for random in map(np.random.default_rng, range(REPEATS)):
                clicked = np.concatenate(
                    [random.choice(np.flatnonzero(is_cancer == kind), CLICKS, False) for kind in (0, 1)]
                )
                marks = Cells(places[clicked], np.where(is_cancer[clicked], "cancer", "stroma"))
                found = find_nuclei(slide, learner.update([Case(slide=slide, cells=marks)])).cells
                distances, nearest = KDTree(found.positions).query(places)
                tested = (distances < MATCH_UM / pair.cell_mpp) & ~np.isin(np.arange(len(places)), clicked)
                called = found.classes[nearest[tested]] == "cancer"
                rows.append((name, pair.organ, balanced_accuracy(is_cancer[tested], called - 0.5)))
    table = pd.DataFrame(rows, columns=["way", "organ", "accuracy"])
    for name, own in table.groupby("way"):
        by_organ = own.groupby("organ").accuracy.mean().round(3).to_dict()
        print(
            f"{CLICKS} clicks a class, {name}, {len(own) // REPEATS} fields: {own.accuracy.mean():.3f}",
            by_organ,
        )


def main(parts):
    print(machine())
    data, is_reported = reference_data(), "tuning" not in parts
    pairs = public.ocelot(data).query("is_reported == @is_reported")
    with private_cache():
        if "six" in parts:
            six_organs(pairs)
        if "benign" in parts:
            cancer_free(public.atlas(data, "test") if is_reported else public.TUNING_SLIDES)
        if "colon" in parts:
            colon(public.colon_fields(data).query("is_reported == @is_reported"))
        if "clicks" in parts:
            clicks(pairs)


if __name__ == "__main__":
    main(sys.argv[1:] or ["six", "benign", "colon", "clicks"])
