"""How often the Quadrat test calls unrelated smooth maps co-localised, and how often it finds a planted link.

python -m benchmarks.quadrat [TRIALS]
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.common import machine
from napari_cfm.quadrats.quadrat import SIGNIFICANCE, quadrat_test

SIDE_PX = 100
BLURS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)  # of the width


def smooth_map(rng: np.random.Generator, blur: float) -> np.ndarray:
    values = gaussian_filter(rng.standard_normal((SIDE_PX, SIDE_PX)), blur * SIDE_PX)
    return (values - values.mean()) / values.std()


def main() -> None:
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    rng = np.random.default_rng(0)
    rows, columns = np.indices((SIDE_PX, SIDE_PX)) / SIDE_PX - 0.5
    ring = (np.hypot(rows, columns) < 0.5) & (np.hypot(rows - 0.1, columns) > 0.15)
    variants = {"default": {}, "small quadrats": {"side_px": 4}, "ring of tissue": {"mask": ring}}
    variants["sparse"] = {"thresholds": (1, 1)}
    print(f"{machine()}; {trials} trials a figure")
    header = ["Blur", "Chi-squared p < 0.05", *(f"Unrelated, {name}" for name in variants)]
    header += ["Planted, r = 0.7", "Planted, r = 0.9"]
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for blur in BLURS:
        outcomes = []
        for _ in range(trials):
            a, b = smooth_map(rng, blur), smooth_map(rng, blur)
            results = [quadrat_test(a, b, **settings) for settings in variants.values()]
            results += [quadrat_test(a, r * a + np.sqrt(1 - r * r) * b) for r in (0.7, 0.9)]
            outcomes.append(
                [results[0].p < SIGNIFICANCE, *(each.verdict == "co-localised" for each in results)]
            )
        shares = (f"{share:.1%}" for share in np.mean(outcomes, axis=0))
        print(f"| {blur:.0%} | " + " | ".join(shares) + " |", flush=True)


if __name__ == "__main__":
    main()
