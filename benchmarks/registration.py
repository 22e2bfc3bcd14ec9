"""Landmark error of `register` on the real pairs, beside an affine fitted to the landmarks themselves.

python -m benchmarks.registration
"""

import time
from collections import Counter
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from benchmarks.common import machine, reference_data
from napari_cfm.alignment.register import register
from napari_cfm.alignment.transform import apply_affine, fit_affine
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide

PAIRS = {
    "rat-kidney": ("Rat-Kidney_HE", "Rat-Kidney_PanCytokeratin", 69),
    "lung-lesion": ("Izd2-29-041-w35_HE", "Izd2-29-041-w35_proSPC", 78),
    "lung-far-apart": ("HE", "Ki67", 78),
}
POSES = {  # angle, flipped, scale
    "as it is": (0, False, 1.0),
    "turned 90°": (90, False, 1.0),
    "turned 180°": (180, False, 1.0),
    "flipped, 37°, half size": (37, True, 0.5),
}
HARD = {
    "colon pieces": ("pieces_he", "pieces_pas", 4.045),
    "liver core": ("liver_he", "liver_pasd_whole", 4.035),
}


def load(stem: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    pixels, _ = open_slide(stem.with_suffix(".jpg")).thumbnail(4096)
    return pixels, np.loadtxt(stem.with_suffix(".csv"), delimiter=",", skiprows=1)[:count, :0:-1]


def posed(
    pixels: np.ndarray, landmarks: np.ndarray, angle: float, flipped: bool, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    linear = scale * np.array([[cos, -sin], [sin, cos]]) * [1, -1 if flipped else 1]
    size = np.rint(np.abs(linear) @ pixels.shape[:2]).astype(int)
    affine = np.column_stack([linear, (size - 1 - linear @ np.subtract(pixels.shape[:2], 1)) / 2])
    smooth = pixels if scale == 1 else cv2.GaussianBlur(pixels, (0, 0), 0.4 / scale)
    turned = cv2.warpAffine(smooth, affine[::-1, [1, 0, 2]], size[::-1], borderValue=(255, 255, 255))
    return turned, apply_affine(affine, landmarks)


def median_distance(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(a - b, axis=1)))


def main() -> None:
    print(machine())
    print("| Pair | IHC | Fitted to landmarks | Affine | Non-rigid | Reported | CPU s |\n" + "|---" * 7 + "|")
    sections = {}
    for name, (he_name, ihc_name, count) in PAIRS.items():
        (he, here), ihc = (
            load(reference_data() / "ihc" / name / each, count) for each in (he_name, ihc_name)
        )
        sections[name] = Slide.from_array(he), Slide.from_array(ihc[0])
        for pose, settings in POSES.items():
            pixels, there = posed(*ihc, *settings)
            baseline = median_distance(apply_affine(fit_affine(there, here), there), here)
            row = [name, pose, f"{baseline:.1f} px"]
            for non_rigid in (False, True):
                start = time.process_time()
                result = register(Slide.from_array(he), Slide.from_array(pixels), non_rigid=non_rigid)
                error = median_distance(result.transform.to_fixed(there), here)
                row.append(f"{error:.1f} px ({error / baseline:.2f}×)")
            row += [f"{result.quality}, {result.matched_share:.0%}, {result.mismatch_px or np.nan:.1f} px"]
            print("| " + " | ".join(row) + f" | {time.process_time() - start:.1f} |", flush=True)
    for name in ("two_levels", "two_pieces_moved"):
        stem = reference_data() / "hard" / "made" / name
        result = register(*(open_slide(f"{stem}_{side}.jpg") for side in ("fixed", "moving")))
        there, here = (
            pd.read_csv(f"{stem}_{part}.csv")[["y", "x"]].to_numpy() for part in ("points", "truth")
        )
        errors = [
            f"{median_distance(result.transform.to_fixed(there[own]), here[own]):.1f} px"
            for own in (there[:, 1] < 1200, there[:, 1] >= 1200)
        ]
        print(f"{name}: left and right piece {', '.join(errors)}. {result.sentence()}", flush=True)
    for he_of, ihc_of in [
        pair for lung in list(PAIRS)[1:] for pair in (("rat-kidney", lung), (lung, "rat-kidney"))
    ]:
        print(f"{he_of} H&E with {ihc_of} IHC: {register(sections[he_of][0], sections[ihc_of][1]).quality}")
    hard_pairs()
    lung_cores()


def hard_pairs() -> None:
    """They have no landmarks, so this shows the verdicts and whether the pieces agree on the angle."""
    for name, (*files, mpp) in HARD.items():
        for given in (mpp, 2 * mpp, None):
            slides = [
                open_slide(reference_data() / "hard" / "stains" / f"{each}.jpg", given) for each in files
            ]
            start, result = time.process_time(), register(*slides)
            angles = [
                round(part.angle_degrees) for part in getattr(result.transform, "parts", [result.transform])
            ]
            print(
                f"{name} at {given} µm, {time.process_time() - start:.1f} s, {angles}°: {result.sentence()}",
                flush=True,
            )


def lung_cores() -> None:
    """The time for a pair, and whether one core's H&E is refused with the next one's IHC."""
    files = sorted((reference_data() / "public" / "samples").glob("*_he.jpg"))
    hes = [open_slide(each, 0.7) for each in files]
    ihcs = [open_slide(each.with_name(each.name.replace("_he", "_ihc")), 0.7) for each in files]
    for name, partners in (("its own", ihcs), ("another", ihcs[1:] + ihcs[:1])):
        start = time.process_time()
        qualities = Counter(register(*pair).quality for pair in zip(hes, partners, strict=True))
        seconds = (time.process_time() - start) / len(files)
        print(f"A lung core with {name} IHC: {dict(qualities)}, {seconds:.2f} CPU s each", flush=True)


if __name__ == "__main__":
    main()
