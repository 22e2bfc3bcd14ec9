"""Whether a checked figure's 95% interval holds the truth, with reference marks playing the user.

    python -m benchmarks.checking [colon] [ki67] [ocelot] [tuning]

A set's fields together are one region. The good model is the starter. The bad one is the starter with a third
of the nuclei missed, and most of the sought cells misnamed in half of the fields. `tuning` is the breast set
and OCELOT's training patients, on which the estimator's constants were chosen.
"""

import itertools
import sys

import numpy as np

from benchmarks.common import breast_cases, nucleus_set, reference_data
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.finding import find_nuclei
from napari_cfm.results.squares import SIDE_UM
from napari_cfm.scores.estimates import SquareSample, estimate
from napari_cfm.scores.ki67 import count_ki67
from napari_cfm.slides.open import open_slide
from training import public

DRAWS = 1000


def fields_of(name):
    """Each field's slide, and its true cells as positions, whether each is sought, and whether it counts."""
    if name in ("ocelot", "tuning"):
        table = public.ocelot(reference_data())
        for pair in table[table.is_reported == (name == "ocelot")][
            : 60 if name == "tuning" else None
        ].itertuples():
            yield (
                open_slide(pair.cell_image, pair.cell_mpp, modality="he"),
                "cancer",
                *public.ocelot_cells(pair.cells),
            )
        return
    cases = breast_cases() if name == "breast" else [case for case, _, _ in nucleus_set(name)]
    for case in cases:
        sought = "positive" if name == "ki67" else "lymphocyte"
        if len(case.cells):
            yield case.open(), sought, case.cells.positions, case.cells.classes == sought


def squares_of(name):
    """(n, 6): the sought and all cells in each square, by the good model, the bad one and the marks."""
    random, rows = np.random.default_rng(0), []
    for slide, sought, marked, is_sought in fields_of(name):
        if sought == "positive":
            counted = count_ki67(slide)
            found, is_named = counted.positions, counted.classes == sought
        else:
            nuclei = find_nuclei(slide, starter_model())
            found, is_named = nuclei.positions, nuclei.classes == sought
        seen = random.random(len(found)) > 1 / 3
        misnamed = is_named & (random.random(len(found)) > (0.8 if random.random() < 0.5 else 0))
        shape = slide.shape_at(side := round(SIDE_UM / slide.mpp))
        groups = found[is_named], found, found[seen & misnamed], found[seen], marked[is_sought], marked
        edges = [np.arange(length + 1) * side - 0.5 for length in shape]
        rows.append(np.column_stack([np.histogram2d(*each.T, edges)[0].ravel() for each in groups]))
    return np.vstack(rows)


def trial(model, truth, count, is_share):
    """The share of intervals that hold the truth, and their median width."""
    random, (top, bottom) = np.random.default_rng(1), model.T * np.array([[1], [is_share]])
    sums = top.sum(), bottom.sum(), top @ top, top @ bottom, bottom @ bottom
    table = np.column_stack([np.zeros(len(top)), top, bottom, truth * [1, is_share]])
    found = [
        estimate(
            SquareSample(len(top), sums, table[random.choice(len(top), count, replace=False)], 1), is_share
        )
        for _ in range(DRAWS)
    ]
    low, high = np.array([(each.low, each.high) for each in found]).T
    true = truth[:, 0].sum() / (truth[:, 1].sum() if is_share else 1)
    return np.mean((low <= true) & (true <= high)), np.median(high - low)


def report(name, squares):
    for is_share, count in itertools.product((False, True), (10, 30)):
        truth, line = (
            squares[:, 4:],
            f"{name:7} {'share' if is_share else 'count'}, {count} of {len(squares):4} squares:",
        )
        by_hand = trial(0 * truth, truth, count, is_share)
        for model, own in (("good", squares[:, :2]), ("bad", squares[:, 2:4])):
            held, width = trial(own, truth, count, is_share)
            line += f"  {model} holds {held:.1%}, {width / by_hand[1]:.2f} times as wide as by hand;"
        print(line, f"by hand holds {by_hand[0]:.1%}")


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("colon", "ki67", "ocelot"):
        for each in ("breast", "tuning") if chosen == "tuning" else (chosen,):
            report(each, squares_of(each))
