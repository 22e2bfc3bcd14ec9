"""Computational fluorescence: predictions and stains as glowing channels on black."""

from collections.abc import Mapping, Sequence

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.colours import Colour
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.renderings.pictures import Rendering, with_alpha
from napari_cfm.sections.section import Section
from napari_cfm.tissue.finding import read_cleaned
from napari_cfm.tissue.sampling import sample_windows

MARKER: Colour = (0, 60, 255)
CANCER: Colour = (255, 0, 0)
OTHER_CELLS: Colour = (0, 255, 0)
CHANNEL_COLOURS: tuple[Colour, ...] = (
    (0, 200, 255),
    (255, 0, 200),
    (255, 220, 0),
    (0, 255, 60),
    (255, 90, 0),
    (140, 90, 255),
)
_FULL_EVIDENCE = 0.7
_FULL_DAB = 0.5  # optical density above the threshold
_KERATIN_REACH_UM = 5.0  # cytokeratin lies around the nucleus, not in it


def add_light(channels: Sequence[tuple[np.ndarray, Colour]], shape: tuple[int, int]) -> np.ndarray:
    """uint8 RGB from brightnesses in [0, 1] and their colours."""
    light = np.zeros((*shape, 3), np.float32)
    for brightness, colour in channels:
        light += np.clip(brightness, 0, 1)[..., None] * np.array(colour, np.float32)
    return np.minimum(light + 0.5, 255).astype(np.uint8)


def _evidence_composite(title: str, channels: dict[str, tuple[list[Heatmap], Colour]]) -> Rendering:
    channels = {name: channel for name, channel in channels.items() if channel[0]}
    if not channels:
        raise CfmError("There is no heatmap to show as fluorescence. Make the heatmaps first.")

    def draw(window: Window, downsample: float) -> np.ndarray:
        lit = [
            (np.max([each.read(window, downsample) for each in heatmaps], axis=0) / _FULL_EVIDENCE, colour)
            for heatmaps, colour in channels.values()
        ]
        return add_light(lit, window.shape)

    shape = next(iter(channels.values()))[0][0].image_shape
    return Rendering(title, shape, draw, {name: colour for name, (_, colour) in channels.items()})


def predicted_composite(heatmaps: Mapping[str, Heatmap], marker: str | None = None) -> Rendering:
    """The evidence for the marker in blue, for cancer in red, and for stroma and lymphocytes in green."""

    def present(*targets: str | None) -> list[Heatmap]:
        return [heatmaps[target] for target in targets if target is not None and target in heatmaps]

    others = present("stroma", "lymphocyte")
    channels = {
        "cancer": (present("cancer"), CANCER),
        ", ".join(each.target for each in others): (others, OTHER_CELLS),
    }
    if marker is not None and marker not in channels:
        channels[marker] = present(marker), MARKER
    return _evidence_composite("Predicted", channels)


def marker_channels(heatmaps: Sequence[Heatmap]) -> Rendering:
    """Each heatmap's evidence in a colour of its own."""
    if len(heatmaps) > len(CHANNEL_COLOURS):
        raise CfmError(f"At most {len(CHANNEL_COLOURS)} colours can be told apart. Choose fewer heatmaps.")
    channels = {
        each.target: ([each], colour) for each, colour in zip(heatmaps, CHANNEL_COLOURS, strict=False)
    }
    return _evidence_composite("Predicted markers", channels)


def measured_composite(
    ihc: Section, cytokeratin: Section | None = None, mpp: float | None = None
) -> Rendering:
    """The IHC's DAB in blue, and its nuclei in red where a cytokeratin section is positive, else in green.

    `mpp` is the H&E's pixel size.
    """
    import cv2

    patches = (read_cleaned(ihc.slide, window, 1) for window in sample_windows(ihc.slide, 1, 512, 16))
    sample = np.concatenate([ihc.stains.separate(each)[0].ravel()[::7] for each in patches])
    stained = sample[sample > 0.03]
    dim, bright = np.quantile(stained, [0.4, 0.97]).tolist() if stained.size else (0.05, 0.5)
    dim = min(dim, 0.5 * bright)  # where only the nuclei are stained

    def in_tumour(window: Window, downsample: float) -> np.ndarray:
        if cytokeratin is None:
            return np.zeros(window.shape, np.float32)
        reach = min(round(_KERATIN_REACH_UM / (mpp or 0.5) / downsample), 40)
        wider = window.grown(reach)
        positive = (cytokeratin.densities(wider, downsample)[1] > cytokeratin.threshold).astype(np.float32)
        share = cv2.blur(positive, (2 * reach + 1,) * 2)[window.within(wider)]
        return np.clip(5 * share - 0.75, 0, 1)

    def draw(window: Window, downsample: float) -> np.ndarray:
        haematoxylin, dab, covered = ihc.densities(window, downsample)
        nuclei = np.clip((haematoxylin - dim) / max(bright - dim, 0.05), 0, 1)
        marker = np.where(dab > ihc.threshold, 0.4 + 0.6 * (dab - ihc.threshold) / _FULL_DAB, 0)
        tumour = in_tumour(window, downsample)
        lit = [(nuclei * tumour, CANCER), (nuclei * (1 - tumour), OTHER_CELLS), (marker, MARKER)]
        return with_alpha(add_light(lit, window.shape), covered)

    cells = (
        {"nuclei": OTHER_CELLS} if cytokeratin is None else {"cancer": CANCER, "other nuclei": OTHER_CELLS}
    )
    return Rendering("Measured by IHC", ihc.shape, draw, cells | {"DAB": MARKER})


def fluorescence_pair(
    heatmaps: Mapping[str, Heatmap],
    marker: str | None,
    ihc: Section | None,
    cytokeratin: Section | None,
    mpp: float | None,
) -> list[Rendering]:
    """The predicted and the measured composite: those that there is something for."""
    can_predict = any(target in heatmaps for target in ("cancer", "stroma", "lymphocyte", marker))
    return [
        *([predicted_composite(heatmaps, marker)] if can_predict else []),
        *([measured_composite(ihc, cytokeratin, mpp)] if ihc else []),
    ]
