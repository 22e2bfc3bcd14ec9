"""Pixel sizes as files state them, in µm."""

import math

from napari_cfm.slides.source import Layout

PLAUSIBLE_MPP = (0.01, 20.0)  # from super-resolution to a 0.5x overview; 1,200 dpi would be 21

_MICRONS = {
    1e-4: ("å", "angstrom"),
    1e-3: ("nm", "nanometer", "nanometre"),
    1.0: ("µm", "μm", "um", "\\u00b5m", "âµm", "micron", "micrometer", "micrometre"),
    1e3: ("mm", "millimeter", "millimetre"),
    1e4: ("cm", "centimeter", "centimetre"),
    25400.0: ("in", "inch", "inche"),
    1e6: ("m", "meter", "metre"),
}


def in_microns(length: object, unit: object) -> float | None:
    """None if the length is not a positive number or the unit is not one of length."""
    spelling = str(unit).strip().lower().removesuffix("s")
    factor = next((factor for factor, spellings in _MICRONS.items() if spelling in spellings), None)
    try:
        value = abs(float(str(length).replace(",", ".")))
    except ValueError:
        return None
    return value * factor if factor and math.isfinite(value) and value > 0 else None


def stated_mpp(layout: Layout) -> tuple[float | None, list[str]]:
    """The pixel size that can be believed, and what the user should know about it."""
    sizes = [size for size in layout.mpp_yx if size]
    if not sizes:
        return None, []
    mpp = float(f"{math.sqrt(sizes[0] * sizes[-1]):.7g}")
    if not PLAUSIBLE_MPP[0] <= mpp <= PLAUSIBLE_MPP[1]:
        return None, [f"The file claims {mpp:.4g} µm per pixel, which no microscope has."]
    if max(sizes) > 1.05 * min(sizes):
        return mpp, [
            f"Its pixels are not square ({sizes[-1]:.4g} x {sizes[0]:.4g} µm); their mean size is used."
        ]
    return mpp, []
