"""The Ki67 index of the real fields beside that of their masks, also at half the resolution.

python -m benchmarks.ki67
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.common import machine, reference_data
from napari_cfm.ihc.ki67 import count_ki67
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide

_LEAST_AREA_PX = 20


def mask_counts(path: Path) -> tuple[int, int]:
    """Positive nuclei are red, negative ones blue."""
    red, green, blue = np.moveaxis(open_slide(path, modality="hdab").thumbnail(4096)[0] > 127, 2, 0)
    areas = (np.bincount(ndimage.label(colour & ~green)[0].ravel())[1:] for colour in (red, blue))
    positive, negative = (int(np.sum(each > _LEAST_AREA_PX)) for each in areas)
    return positive, negative


def main() -> None:
    print(machine())
    print("| Field | Mask | Counted | Difference | At half size | Threshold 0.4 |\n" + "|---" * 6 + "|")
    for mask in sorted((reference_data() / "ihc" / "ki67").glob("*_mask.png")):
        slide = open_slide(mask.with_name(mask.name.replace("_mask", "")))
        positive, negative = mask_counts(mask)
        truth, found = positive / (positive + negative), count_ki67(slide)
        halved = count_ki67(Slide.from_array(slide.thumbnail(max(slide.shape) // 2)[0]))
        print(
            f"| {slide.name} | {positive} of {positive + negative} ({truth:.3f}) "
            f"| {found.positive} of {len(found.dab)} ({found.index:.3f}) "
            f"| {found.index - truth:+.3f} | {halved.index - truth:+.3f} "
            f"| {replace(found, threshold=0.4).index - truth:+.3f} |"
        )


if __name__ == "__main__":
    main()
