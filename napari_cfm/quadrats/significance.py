"""Tests of association between two yes/no grids of quadrats."""

import numpy as np
from scipy import fft, ndimage


def signed_root_chi2(
    both: np.ndarray | float, in_a: np.ndarray | float, in_b: np.ndarray | float, total: float
) -> np.ndarray:
    """The root of Pearson's chi-squared (no continuity correction), above 0 for co-localisation.

    0 where a row or column of the table is empty.
    """
    spread = np.asarray(in_a * (total - in_a) * in_b * (total - in_b), dtype=float)
    excess = np.asarray(both * total - in_a * in_b, dtype=float) * np.sqrt(total)
    return np.divide(excess, np.sqrt(spread), out=np.zeros_like(excess), where=spread > 0)


def shift_p_value(in_a: np.ndarray, in_b: np.ndarray, used: np.ndarray) -> float:
    """The share of all shifts of one grid against the other whose chi-squared is at least the observed one.

    Shifting keeps each map's own clustering, which the chi-squared p-value ignores. The shifted grid is
    mirrored at its edges: wrapping it round would cut smooth maps apart and make the test too eager.
    Every shift is counted, so nothing is random. Two-sided, and symmetric in the two grids.
    """
    box = ndimage.find_objects(used.astype(np.uint8))[0]
    in_a, in_b, used = in_a[box], in_b[box], used[box]
    shifted = np.abs([_shifted_statistics(in_a, in_b, used), _shifted_statistics(in_b, in_a, used)])
    return float(np.mean(shifted >= shifted[0, 0, 0] - 1e-9))


def is_one_sided(holds: np.ndarray, used: np.ndarray) -> bool:
    """Whether the signal is a single patch at the edge of the area, as that of a mere gradient is."""
    box = ndimage.find_objects(used.astype(np.uint8))[0]
    filled = _filled(holds[box], used[box])
    return all(
        ndimage.label(part)[1] == 1 and part.sum() > part[1:-1, 1:-1].sum() for part in (filled, ~filled)
    )


def _filled(holds: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Unused quadrats take their nearest used neighbour's state, so every shift compares as many quadrats."""
    return holds[tuple(ndimage.distance_transform_edt(~used, return_distances=False, return_indices=True))]


def _shifted_statistics(resting: np.ndarray, moving: np.ndarray, used: np.ndarray) -> np.ndarray:
    mirrored = np.pad(_filled(moving, used), [(0, side) for side in used.shape], mode="symmetric")
    spectrum = fft.rfft2(mirrored.astype(float))

    def count_under(where: np.ndarray) -> np.ndarray:
        window = fft.rfft2(where.astype(float), mirrored.shape)
        return np.rint(fft.irfft2(spectrum * window.conj(), mirrored.shape))

    resting = resting & used
    return signed_root_chi2(count_under(resting), float(resting.sum()), count_under(used), float(used.sum()))
