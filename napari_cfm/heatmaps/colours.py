"""Evidence as colour."""

import numpy as np

Colour = tuple[int, int, int]
Stops = dict[float, Colour]

PAPER: Stops = {-1.0: (0, 0, 255), 0.0: (0, 200, 0), 0.5: (255, 255, 0), 1.0: (255, 0, 0)}
"""Blue against, green neutral, yellow to red for."""

COLOUR_BLIND_SAFE: Stops = {
    -1.0: (0, 60, 150),
    -0.5: (70, 150, 220),
    0.0: (240, 240, 240),
    0.5: (245, 165, 30),
    1.0: (170, 60, 0),
}
"""Blue against, white neutral, orange for: apart in every common kind of colour blindness."""

COLOUR_MAPS = {"paper": PAPER, "colour-blind": COLOUR_BLIND_SAFE}
OVERLAY_OPACITY = 0.5
_TABLE_SIZE = 511  # odd, so that 0 has an entry of its own


def stops_of(colours: str) -> Stops:
    """By a name in `COLOUR_MAPS`, or for a class's own #rrggbb, which speaks for it."""
    if colours in COLOUR_MAPS:
        return COLOUR_MAPS[colours]
    red, green, blue = bytes.fromhex(colours[1:])
    return {-1.0: (255, 255, 255), 0.0: (255, 255, 255), 0.6: (red, green, blue), 1.0: (red, green, blue)}


def colour_table(colours: str = "paper", size: int = _TABLE_SIZE) -> np.ndarray:
    """(size, 3) floats in [0, 1], for evidence from -1 to 1. matplotlib's `ListedColormap` takes it."""
    stops = stops_of(colours)
    evidence = np.linspace(-1, 1, size)
    return (
        np.column_stack([np.interp(evidence, list(stops), ramp) for ramp in np.transpose([*stops.values()])])
        / 255
    )


def colourise(values: np.ndarray, colours: str = "paper") -> np.ndarray:
    """Evidence as uint8 RGB."""
    table = np.rint(colour_table(colours) * 255).astype(np.uint8)
    return table[np.rint((np.clip(np.nan_to_num(values), -1, 1) + 1) * (_TABLE_SIZE // 2)).astype(np.intp)]


def grey(rgb: np.ndarray) -> np.ndarray:
    """The paper's grey, the mean of the three colours, as uint8 (rows, columns)."""
    return ((rgb[..., 0].astype(np.uint16) + rgb[..., 1] + rgb[..., 2] + 1) // 3).astype(np.uint8)


def overlay_on_grey(
    rgb: np.ndarray, values: np.ndarray, colours: str = "paper", opacity: float = OVERLAY_OPACITY
) -> np.ndarray:
    """The paper's figure: the heatmap over the grey image of the same shape, as uint8 RGB.

    What was not analysed, which is exactly 0, stays grey.
    """
    cover = np.float32(opacity) * (np.abs(values) > 0)[..., None]
    if colours not in COLOUR_MAPS:
        cover = np.clip(2 * values, 0, 0.8)[..., None]
    blend = cover * colourise(values, colours) + (1 - cover) * grey(rgb)[..., None]
    return np.rint(blend).astype(np.uint8)
