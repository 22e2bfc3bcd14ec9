"""Markers on the lung cores, each of which was stained with H&E and then for an antibody.

python -m benchmarks.markers [heatmaps] [subtype] [speed] [pairing] [--out DIR]

DIR gets the paper's figure

Neighbouring cores form groups. Those of even number are learnt from, and all settings were chosen on them.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd

from benchmarks.common import machine, private_cache, reference_data
from benchmarks.paper_figure import save_paper_figure
from napari_cfm import (
    Case,
    Slide,
    compute_heatmaps,
    image_score,
    open_slide,
    register,
    starter_model,
    train_from_table,
)
from napari_cfm.base.geometry import Window
from napari_cfm.base.statistics import area_under_curve
from napari_cfm.sections.pairing import pair_up
from napari_cfm.sections.saved import SavedSection, SectionSettings
from napari_cfm.spots.learning import train_from_measurements
from napari_cfm.spots.sections import MeasuredCase
from napari_cfm.tissue.finding import tissue_of
from tests.spots.microarray import microarray
from training.public import LUNG_MPP, lung_cores

SQUARE_PX = 32  # 22 µm
LEAST_MATCH = 0.6
TIMED_PAIRS = 43


class Squares(NamedTuple):
    """Means over the usable tissue of each square that is mostly such."""

    dab: np.ndarray
    marker: np.ndarray
    cancer: np.ndarray


def halves(cores):
    is_learnt = cores["group"].str.split("_").str[1].astype(int) % 2 == 0
    return cores[is_learnt], cores[~is_learnt]


def pair_of(core):
    case = Case(image=core.he, patient=core.group, options={"mpp": LUNG_MPP})
    return MeasuredCase(case, ihc=SavedSection(core.ihc, SectionSettings(mpp=LUNG_MPP)))


def mapped(model, core):
    """The H&E, its section, and the marker's and the starter's cancer heatmap."""
    slide = (pair := pair_of(core)).case.open()
    maps = compute_heatmaps([model, starter_model()], slide, targets=["IHC", "cancer"])
    return slide, pair.ihc.open(slide), maps["IHC"], maps["cancer"]


def squares_of(slide, section, *heatmaps):
    rows, columns = np.array(slide.shape) // SQUARE_PX
    window, tissue = Window(0, 0, rows * SQUARE_PX // 2, columns * SQUARE_PX // 2), tissue_of(slide)
    _, dab, covered = section.densities(window, 2)
    usable = covered & tissue.read(tissue.analysed, window, 2)

    def means(values):
        return (values * usable).reshape(rows, SQUARE_PX // 2, columns, -1).mean(axis=(1, 3))

    is_kept = (shares := means(1.0)) > 0.5
    planes = dab, *(each.read(window, 2) for each in heatmaps)
    return Squares(*(means(each)[is_kept] / shares[is_kept] for each in planes))


def r_of(first, second):
    return float(np.corrcoef(first, second)[0, 1])


def with_interval(frame, column):
    """The mean over cores, with a 95% bootstrap interval over their groups."""
    groups = frame.groupby("group")[column].agg(["sum", "count"]).to_numpy()
    drawn = groups[np.random.default_rng(0).integers(len(groups), size=(4000, len(groups)))].sum(axis=1)
    low, high = np.quantile(drawn[:, 0] / drawn[:, 1], [0.025, 0.975])
    return f"{frame[column].mean():.3f} ({low:.3f} to {high:.3f})"


def heatmaps(cores, out):
    learnt, tested = halves(cores[cores["match"] > LEAST_MATCH])
    model = train_from_measurements([pair_of(core) for core in learnt.itertuples()], "IHC")
    print(*model.card.summary(), sep="\n", flush=True)
    rows = []
    for core in tested.itertuples():
        dab, marker, cancer = squares_of(*mapped(model, core))
        row = {"group": core.group, "marker": r_of(marker, dab), "cancer heatmap": r_of(cancer, dab)}
        if (is_cancer := cancer > 0).sum() >= 20:
            row["marker, within cancer"] = r_of(marker[is_cancer], dab[is_cancer])
            row["cancer heatmap, within cancer"] = r_of(cancer[is_cancer], dab[is_cancer])
        rows.append(row | {"means": (dab.mean(), marker.mean(), cancer.mean())})
    frame = pd.DataFrame(rows).assign(gain=lambda own: own["marker"] - own["cancer heatmap"])
    print(f"\n{len(tested)} cores of {frame['group'].nunique()} other groups, mean r in squares of 22 µm:")
    for column in frame.columns.drop(["group", "means"]):
        print(f"  {column}: {with_interval(frame, column)}, median {frame[column].median():.3f}")
    dab, marker, cancer = np.array(frame["means"].tolist()).T
    print(f"  across the cores: marker {r_of(marker, dab):.3f}, cancer heatmap {r_of(cancer, dab):.3f}")
    if out is not None:
        order, examples = np.argsort(frame["marker"].to_numpy()), {}
        for share in (0.9, 0.5, 0.1):
            core = next(tested.iloc[[at := order[int(share * len(order))]]].itertuples())
            title = f"{core.core}: r = {frame['marker'][at]:.2f}, above {share:.0%} of the cores"
            examples[title] = mapped(model, core)
        save_paper_figure(examples, out)


def subtype(cores):
    def trained(own):
        cases = [
            Case(image=core.he, patient=core.core, site=core.group, options={"mpp": LUNG_MPP})
            for core in own.itertuples()
        ]
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder) / "subtype.csv"
            own[["core", "subtype"]].rename(columns={"core": "patient"}).to_csv(table, index=False)
            return train_from_table(cases, table, "subtype", positive=squamous)

    squamous = next(name for name in cores["subtype"] if name.startswith("squam"))
    learnt, tested = halves(cores)
    model, everything = trained(learnt), trained(cores).card
    scores = np.array([image_score(model, open_slide(path, LUNG_MPP)) for path in tested["he"]])
    auc = area_under_curve((tested["subtype"] == squamous).to_numpy(), scores)
    print(f"Squamous against adenocarcinoma, from {len(learnt)} cores: AUC {auc:.3f} on {len(tested)} others")
    print(
        f"Over all cores, in folds of whole groups: {everything.details['auc_sites_apart']:.3f}", flush=True
    )


def speed(cores):
    pairs = [pair_of(core) for core in halves(cores[cores["match"] > LEAST_MATCH])[0].itertuples()]
    with private_cache():
        train_from_measurements(pairs[-2:], "IHC")  # it loads the networks and the compiled code
        for run in ("The first time", "Again"):
            start = time.process_time()
            train_from_measurements(pairs[: 2 * TIMED_PAIRS : 2], "IHC")
            print(f"{run}: {(time.process_time() - start) / TIMED_PAIRS:.2f} core-seconds a pair", flush=True)


def pairing(cores):
    """As loose files; and twenty on two slides, where each is turned a little and two are lost."""
    own = halves(cores)[1].iloc[::2]
    images, sections = (
        [Case(image=path, options={"mpp": LUNG_MPP}) for path in own[name]] for name in ("he", "ihc")
    )
    found = pair_up(images[:-3], sections[3:]).partners
    right = sum(path == own["ihc"].iloc[at] for at, path in found.items())
    print(
        f"Of {len(own) - 6} pairs among 6 single files: {right} found, {len(found) - right} wrong", flush=True
    )
    own = own[own["match"] > LEAST_MATCH].iloc[:20]
    (he, here), (ihc, there) = (
        microarray([cv2.imread(str(path))[..., ::-1] for path in own[name]], 5, seed, lost)
        for name, seed, lost in (("he", None, [3]), ("ihc", 0, [7]))
    )
    alignment = register(Slide.from_array(he, LUNG_MPP), Slide.from_array(ihc, LUNG_MPP))
    errors = [
        np.hypot(
            *alignment.transform.to_moving((ours @ (512, 512, 1))[::-1])
            - (theirs @ (512 - dx, 512 - dy, 1))[::-1]
        )
        for at, (ours, theirs, dx, dy) in enumerate(zip(here, there, own["dx"], own["dy"], strict=True))
        if at not in (3, 7)
    ]
    print(f"On two slides: {np.sum(np.array(errors) * LUNG_MPP < 20)} of {len(errors)} cores within 20 µm")
    print(alignment.sentence(LUNG_MPP))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["heatmaps", "subtype", "speed", "pairing"])
    parser.add_argument("--out", type=Path)
    arguments, cores = parser.parse_args(), lung_cores(reference_data())
    print(machine())
    parts = {
        "heatmaps": lambda own: heatmaps(own, arguments.out),
        "subtype": subtype,
        "speed": speed,
        "pairing": pairing,
    }
    for name in arguments.parts:
        parts[name](cores)


if __name__ == "__main__":
    main()
