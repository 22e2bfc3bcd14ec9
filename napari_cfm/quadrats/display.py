"""A Quadrat test's result as colours and as words."""

import numpy as np

from napari_cfm.quadrats.quadrat import BOTH, NEITHER, ONLY_A, ONLY_B, QuadratResult

COLOURS = {BOTH: (213, 94, 0), ONLY_A: (240, 210, 40), ONLY_B: (0, 114, 178), NEITHER: (150, 150, 150)}
"""Told apart with any colour vision."""

_PICTURE_PX = 1024


def state_names(result: QuadratResult) -> dict[int, str]:
    first, second = result.names
    return {BOTH: "both", ONLY_A: f"only {first}", ONLY_B: f"only {second}", NEITHER: "neither"}


def quadrat_picture(result: QuadratResult, highlighted: int | None = None) -> tuple[np.ndarray, float]:
    """uint8 RGBA over `result.window`, and its downsample. A `highlighted` state hides the others."""
    cell_px = int(np.clip(_PICTURE_PX // max(result.states.shape), 1, 64))
    colours = np.zeros((5, 4), np.uint8)
    for state, colour in COLOURS.items():
        if highlighted in (None, state):
            colours[state] = *colour, 50 if state == NEITHER and highlighted is None else 120
    pixels = colours[result.states].repeat(cell_px, axis=0).repeat(cell_px, axis=1)
    if cell_px >= 8:
        rows, columns = (
            np.isin(np.arange(length) % cell_px, (0, cell_px - 1)) for length in pixels.shape[:2]
        )
        pixels[(rows[:, None] | columns) & (pixels[..., 3] > 0), 3] = 255
    downsample = result.side_px / cell_px
    height, width = np.ceil(np.divide(result.window.shape, downsample)).astype(int)
    return pixels[:height, :width], downsample


def statistics_text(result: QuadratResult) -> dict[str, str]:
    """Caption and value of each figure."""
    exact = {} if result.p_exact is None else {"Exact p": _p_text(result.p_exact)}
    return {
        "Shift p": _p_text(result.p_shift),
        "Ratio": _ratio_text(result.ratio),
        "Odds ratio": _ratio_text(result.odds_ratio),
        "Chi-squared": f"{result.chi2:.1f}",
        "Chi-squared p": _p_text(result.p),
        **exact,
    }


def _p_text(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"{p:.2g}"


def _ratio_text(ratio: float) -> str:
    return "undefined" if np.isnan(ratio) else "infinite" if np.isinf(ratio) else f"{ratio:,.2f}"


def result_lines(result: QuadratResult) -> list[str]:
    """For a terminal."""
    (both, only_a), (only_b, neither) = result.table
    return [
        f"A: {result.names[0]}",
        f"B: {result.names[1]}",
        f"{'':6}{'B':>9}{'no B':>9}",
        f"{'A':6}{both:9}{only_a:9}",
        f"{'no A':6}{only_b:9}{neither:9}",
        *(f"{caption + ':':15}{value}" for caption, value in statistics_text(result).items()),
        result.sentence,
    ]
