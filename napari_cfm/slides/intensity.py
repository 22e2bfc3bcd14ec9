"""From stored values to 8 bits, by one rule for the whole picture."""

import math
import re
from collections.abc import Sequence

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.slides.options import Modality
from napari_cfm.slides.source import Layout, Source
from napari_cfm.slides.stain_guess import StainGuess, guess_stain, is_field_of_view, is_underexposed_he

_WHOLE_PX = 4_500_000  # up to here the sample is spread over every part of the picture
_SAMPLE_PX = 300_000
_PATCH_PX = 128
_PATCHES_A_SIDE = 5
_STAIN_PATCHES = 32
_NUCLEAR = r"dapi|hoechst|nucle|\bdna|draq|to-?pro|sytox|h2b|propidium|\bpi\b|405"
_CYTOPLASM = r"cyto|keratin|\bck|pan-?ck|eosin|phalloidin|actin|membrane|cadherin|tubulin"
_COLOUR_NAMES = (("r", "g", "b"), ("red", "green", "blue"))


def sample_pixels(source: Source, level: int = 0) -> np.ndarray:
    """A fixed sample, (n, channels), of the opaque pixels.

    Coarse levels would do for the mean, but they smooth away the peaks that set the scale.
    """
    layout = source.layout
    channels = range(len(layout.channels) + layout.has_alpha)
    whole = Window.whole(layout.level_shapes[level])
    if math.prod(whole.shape) <= _WHOLE_PX:
        stride = math.ceil(math.sqrt(math.prod(whole.shape) / _SAMPLE_PX))
        parts = [source.read(level, whole, channels)[::stride, ::stride]]
    else:
        parts = [source.read(0, patch, channels) for patch in _patches(source)]
    sample = np.concatenate([part.reshape(-1, len(channels)) for part in parts])
    if layout.has_alpha:
        sample = sample[sample[:, -1] > 0, :-1]
    return sample if len(sample) else np.zeros((1, len(layout.channels)), layout.dtype)


def sample_and_modality(source: Source, chosen: Modality | None) -> tuple[np.ndarray, Modality]:
    """Any bright field in colour is "he" here; `guessed_stain` tells more.

    8-bit bright field needs no scaling, so for it the coarsest level is sample enough.
    """
    layout = source.layout
    last = len(layout.level_shapes) - 1
    if (
        last
        and layout.is_rgb
        and layout.dtype == np.uint8
        and math.prod(layout.level_shapes[last]) <= _WHOLE_PX
    ):
        sample = sample_pixels(source, last)
        modality = chosen or guess_modality(layout, sample)
        return sample_pixels(source) if modality == "fluorescence" else sample, modality
    sample = sample_pixels(source)
    return sample, chosen or guess_modality(layout, sample)


def guessed_stain(source: Source, white: float) -> StainGuess:
    """Of a bright field in colour. A large image is judged by patches, whose colours are not blended."""
    shapes, order = source.layout.level_shapes, colour_order(source.layout.channels) or [0, 1, 2]

    def read(level: int, window: Window) -> np.ndarray:
        return to_bytes(source.read(level, window, order), [(0, white)] * 3)

    if math.prod(shapes[0]) <= _WHOLE_PX:
        return guess_stain([read(0, Window.whole(shapes[0]))])
    if math.prod(shapes[-1]) > _WHOLE_PX:
        return guess_stain([read(0, patch) for patch in _patches(source)])
    overview = read(len(shapes) - 1, Window.whole(shapes[-1]))
    overview = overview[:: max(shapes[-1]) // 300 + 1, :: max(shapes[-1]) // 300 + 1]
    colour = np.maximum(np.ptp(overview, axis=2).ravel() - 8.0, 1e-3).cumsum()
    spread = np.searchsorted(colour, (np.arange(_STAIN_PATCHES) + 0.5) / _STAIN_PATCHES * colour[-1])
    centres = (np.column_stack(np.divmod(spread, overview.shape[1])) + 0.5) / overview.shape[:2] * shapes[0]
    corners = (centres // _PATCH_PX * _PATCH_PX).astype(int).tolist()
    patches = (Window(top, left, top + _PATCH_PX, left + _PATCH_PX) for top, left in corners)
    return guess_stain([overview, *(read(0, each.overlap(Window.whole(shapes[0]))) for each in patches)])


def _patches(source: Source) -> list[Window]:
    """One patch in each cell of a grid: where the coarsest level shows most structure, else its middle."""
    layout = source.layout
    (rows, columns), coarsest = layout.level_shapes[0], layout.level_shapes[-1]
    count = _PATCHES_A_SIDE
    centres = [((r + 0.5) / count, (c + 0.5) / count) for r in range(count) for c in range(count)]
    if math.prod(coarsest) <= _WHOLE_PX and min(coarsest) >= 8 * count:
        overview = source.read(
            len(layout.level_shapes) - 1, Window.whole(coarsest), range(len(layout.channels))
        )
        stride = max(min(coarsest) // 128, 1)
        grey = overview[::stride, ::stride].mean(axis=2, dtype=np.float32)
        structure = np.minimum(np.abs(np.diff(grey, axis=0))[:, 1:], np.abs(np.diff(grey, axis=1))[1:])
        height, width = structure.shape[0] // count, structure.shape[1] // count
        for cell in range(count * count):
            top, left = cell // count * height, cell % count * width
            part = structure[top : top + height, left : left + width]
            if part.max() > 0:
                row, column = divmod(int(part.argmax()), width)
                centres[cell] = (
                    (top + row + 1) * stride / coarsest[0],
                    (left + column + 1) * stride / coarsest[1],
                )
    corners = [
        (min(int(r * rows), rows - 1) // _PATCH_PX, min(int(c * columns), columns - 1) // _PATCH_PX)
        for r, c in centres
    ]
    return [
        Window(r * _PATCH_PX, c * _PATCH_PX, (r + 1) * _PATCH_PX, (c + 1) * _PATCH_PX).overlap(
            Window(0, 0, rows, columns)
        )
        for r, c in corners
    ]


def white_level(sample: np.ndarray) -> float:
    """The stored value that means white: cameras put 8 to 14 bits into 16, and floats end at 1 or 255."""
    if sample.dtype == np.uint8:
        return 255.0
    brightest = float(_high_quantile(sample.max(axis=1), 0.999))
    if sample.dtype.kind == "f" and brightest <= 2:
        return 1.0
    slack = 1.1 if sample.dtype.kind == "f" else 1.0
    bits = next((bits for bits in (8, 10, 12, 14, 16) if brightest <= slack * (2**bits - 1)), None)
    if bits is None:
        return brightest
    shift = 2 ** (bits - 8)
    was_shifted = np.mean(sample % shift == 0) > 0.999
    return float(255 * shift if was_shifted else 2**bits - 1)


def signal_range(values: np.ndarray) -> tuple[float, float]:
    """Black and full brightness for one fluorescence channel, from its sampled values.

    The top is a quantile of the stained pixels, so neither hot pixels nor the amount of glass move it.
    """
    values = values.astype(np.float32)
    low = float(np.quantile(values, 0.01, method="lower"))
    rough = float(_high_quantile(values, 0.9995))
    stained = values[values > low + 0.1 * (rough - low)]
    high = min(float(_high_quantile(stained, 0.995)), rough) if stained.size else rough
    return (low, high) if high > low else (low, max(float(values.max()), low + 1))


def _high_quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Leaves out at least the three highest values, so that a tiny picture survives a hot pixel too."""
    rank = max(min(int(share * (values.size - 1)), values.size - 4), 0)
    return np.partition(values, rank)[rank]


def to_bytes(pixels: np.ndarray, ranges: Sequence[tuple[float, float]]) -> np.ndarray:
    """Stretch each channel of (rows, columns, channels) from its (low, high) to 0..255."""
    if pixels.dtype == np.uint8 and all(each == (0, 255) for each in ranges):
        return pixels
    low, high = np.array(ranges, np.float32).T
    scaled = pixels.astype(np.float32)
    scaled -= low
    scaled *= 255 / (high - low)
    scaled += 0.5
    return np.clip(scaled, 0, 255, out=scaled).astype(np.uint8)


def guess_modality(layout: Layout, sample: np.ndarray) -> Modality:
    """Bright field or fluorescence, by the background. Grey is taken for haematoxylin."""
    count = len(layout.channels)
    if layout.is_fluorescence or count not in (1, 3):
        return "fluorescence"
    shares = sample[:: len(sample) // 20_000 + 1].astype(np.float32) / white_level(sample)
    if order := colour_order(layout.channels):
        shares = shares[:, order]
        brightest = shares.max(axis=1)
        lit = shares[brightest > 0.01]  # pure black may be padding
        is_pale = not len(lit) or np.mean(lit.min(axis=1) > 0.15) > 0.4
        is_bright_field = (
            is_pale
            or np.mean(brightest < 0.2) < 0.05
            or is_field_of_view(shares)
            or is_underexposed_he(shares)
        )
        return "he" if is_bright_field else "fluorescence"
    if any(map(is_nuclear_name, layout.channels)):
        return "fluorescence"
    dark, middle, bright = np.quantile(shares.mean(axis=1), [0.005, 0.5, 0.995])
    if middle > 0.35 and middle - dark >= 0.6 * (bright - middle):
        return "he" if count == 3 else "h"
    return "fluorescence"


def doubt_about_grey(layout: Layout, sample: np.ndarray, guessed: Modality) -> list[str]:
    """Crowded nuclei leave no background to tell by."""
    is_stated = layout.is_fluorescence or any(map(is_nuclear_name, layout.channels))
    if is_stated or not 0.2 < np.median(sample[:, 0]) / white_level(sample) < 0.55:
        return []
    taken = "fluorescence, with bright" if guessed == "fluorescence" else "bright field, with dark"
    return [f"This grey picture is taken for {taken} nuclei. Set its stain if that is wrong."]


def is_grey(pixels: np.ndarray) -> bool:
    """Of (n, channels). A few of them usually settle it."""
    if pixels.shape[1] == 1:
        return True
    limit = 0.01 * white_level(few := pixels[:: len(pixels) // 20_000 + 1])
    return all(np.ptp(each.astype(np.float32), axis=1).max() <= limit for each in (few, pixels))


def colour_order(channels: Sequence[str]) -> list[int] | None:
    """The indices of red, green and blue, if the channels are called so."""
    names = [name.lower() for name in channels]
    return next(([*map(names.index, each)] for each in _COLOUR_NAMES if sorted(each) == sorted(names)), None)


def is_nuclear_name(channel: str) -> bool:
    return re.search(_NUCLEAR, channel.lower()) is not None


def guess_channels(layout: Layout, sample: np.ndarray, nuclear: int | None) -> tuple[int, int | None]:
    """The nuclear channel, unless given, and the cytoplasm channel: by name, else by position."""
    names = [name.lower() for name in layout.channels]
    spread = sample[:: len(sample) // 20_000 + 1].std(axis=0, dtype=np.float64)
    used = [index for index in range(len(names)) if spread[index] > 0.1 * spread.max() * layout.is_rgb]
    if nuclear is None:
        named = [index for index, name in enumerate(names) if is_nuclear_name(name)]
        nuclear = (named or (used[::-1] if layout.is_rgb else used) or [0])[0]
    others = [index for index in used if index != nuclear]
    named = [index for index in others if re.search(_CYTOPLASM, names[index])]
    return nuclear, next(iter(named or others), None)
