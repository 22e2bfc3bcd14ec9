"""The Ki67 index of real fields beside that of their marked nuclei, and under artefacts.

python -m benchmarks.ki67
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import spoiling
from benchmarks.common import machine, nucleus_set, reference_data
from benchmarks.matching import MATCH_UM, f1, matched_centres
from napari_cfm.base.geometry import Window
from napari_cfm.scores.ki67 import count_ki67
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide

_LEAST_AREA_PX = 20


def mask_counts(path: Path) -> tuple[int, int]:
    """Positive nuclei are red, negative ones blue."""
    red, green, blue = np.moveaxis(open_slide(path, modality="hdab").thumbnail(4096)[0] > 127, 2, 0)
    areas = (np.bincount(ndimage.label(colour & ~green)[0].ravel())[1:] for colour in (red, blue))
    positive, negative = (int(np.sum(each > _LEAST_AREA_PX)) for each in areas)
    return positive, negative


def marked_sets() -> None:
    by_source = defaultdict(list)
    for case, _, row in nucleus_set("ki67"):
        found, marked = count_ki67(case.open()), case.cells
        positive, negative = len(marked.of("positive")), len(marked.of("negative"))
        truth = positive / (positive + negative) if positive + negative else np.nan
        matches = matched_centres(found.positions, marked.positions, MATCH_UM / row.mpp)
        by_source[row.group].append([found.index - truth, *matches])
    for source, rows in by_source.items():
        errors, matches = np.array(rows)[:, 0], np.sum(rows, axis=0)[1:]
        errors = errors[np.isfinite(errors)]  # a field without tumour nuclei has no index
        print(
            f"{source}, {len(errors)} fields: mean error {np.abs(errors).mean():.3f}, "
            f"bias {errors.mean():+.3f}, F1 {f1(matches):.3f}"
        )


def spoilt_fields() -> None:
    random, moves = np.random.default_rng(0), defaultdict(list)
    for case, _, row in nucleus_set("ki67")[::2]:
        slide = case.open()
        pixels, clean = slide.read(Window.whole(slide.shape)), count_ki67(slide).index
        spoilt = {kind: spoil(pixels, random) for kind, spoil in spoiling.LIGHT.items()}
        glass = tuple(np.quantile(pixels, 0.98, axis=(0, 1)).astype(int))
        spoilt["pigment"] = spoiling.with_carbon(pixels, random)
        spoilt["a margin of glass"] = framed = spoiling.on_glass(pixels, glass)
        spoilt["pen on that glass"] = spoiling.BESIDE["ink"](framed, pixels, random)
        found = {
            kind: count_ki67(Slide.from_array(each, row.mpp, modality="hdab")).index
            for kind, each in spoilt.items()
        }
        for kind, index in found.items():
            moves[kind].append(abs(index - (found["a margin of glass"] if "pen" in kind else clean)))
    for kind, values in moves.items():
        print(
            f"{kind}: the index moves by {np.mean(values):.3f}, at most {np.max(values):.3f}, "
            f"in {len(values)} fields"
        )


def main() -> None:
    print(machine())
    marked_sets()
    spoilt_fields()
    print("| Field | Mask | Counted | Difference | At half size | Threshold 0.4 |\n" + "|---" * 6 + "|")
    for mask in sorted((reference_data() / "ihc" / "ki67").glob("*_mask.png")):
        slide = open_slide(mask.with_name(mask.name.replace("_mask", "")), 0.25)
        positive, negative = mask_counts(mask)
        truth, found = positive / (positive + negative), count_ki67(slide)
        halved = count_ki67(Slide.from_array(slide.thumbnail(max(slide.shape) // 2)[0], 0.5))
        print(
            f"| {slide.name} | {positive} of {positive + negative} ({truth:.3f}) "
            f"| {found.positive} of {len(found.dab)} ({found.index:.3f}) "
            f"| {found.index - truth:+.3f} | {halved.index - truth:+.3f} "
            f"| {replace(found, threshold=0.4).index - truth:+.3f} |"
        )


if __name__ == "__main__":
    main()
