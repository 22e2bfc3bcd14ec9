"""Pictures that lie on the H&E and are drawn window by window, for the viewer and the report alike."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from napari_cfm.alignment.warp import read_warped
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.colours import Colour, overlay_on_grey
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.sections.section import Section
from napari_cfm.slides.slide import Slide

Look = Literal["colour", "positive", "dab", "haematoxylin"]
POSITIVE_COLOUR: Colour = (255, 0, 200)


@dataclass(frozen=True, eq=False)
class Rendering:
    """`draw(window, downsample)` gives uint8 RGB, or RGBA where parts may be missing."""

    title: str
    shape: tuple[int, int]
    draw: Callable[[Window, float], np.ndarray]
    legend: dict[str, Colour] = field(default_factory=dict)
    evidence_colours: str | None = None
    """The name of its colour map, if it shows a heatmap."""

    def shape_at(self, downsample: float) -> tuple[int, int]:
        rows, columns = (max(math.ceil(length / downsample - 1e-6), 1) for length in self.shape)
        return rows, columns

    def read(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        """uint8 RGBA, transparent beyond the image."""
        pixels = np.zeros((*window.shape, 4), np.uint8)
        inside = window.overlap(Window.whole(self.shape_at(downsample)))
        if not inside.is_empty:
            drawn, part = self.draw(inside, downsample), pixels[inside.within(window)]
            part[..., 3] = 255
            part[..., : drawn.shape[2]] = drawn
        return pixels

    def overview(self, max_side_px: int = 1024) -> np.ndarray:
        downsample = max(max(self.shape) / max_side_px, 1.0)
        return self.read(Window.whole(self.shape_at(downsample)), downsample)


def with_alpha(pixels: np.ndarray, covered: np.ndarray) -> np.ndarray:
    return np.dstack([pixels, covered.view(np.uint8) * np.uint8(255)])


def slide_rendering(slide: Slide, title: str = "") -> Rendering:
    return Rendering(title or slide.name, slide.shape, slide.read_rgb)


def heatmap_rendering(slide: Slide, heatmap: Heatmap, colours: str = "paper") -> Rendering:
    kind = "relevance (LRP)" if heatmap.view == "lrp" else "heatmap"
    return scaled_rendering(f"{heatmap.target} {kind}", slide, heatmap.read, colours)


def scaled_rendering(
    title: str, slide: Slide, read: Callable[[Window, float], np.ndarray], colours: str
) -> Rendering:
    """Values from -1 to 1 on the grey image. Predicted and measured ones are both drawn so, on one scale."""

    def draw(window: Window, downsample: float) -> np.ndarray:
        return overlay_on_grey(slide.read_rgb(window, downsample), read(window, downsample), colours)

    return Rendering(title, slide.shape, draw, evidence_colours=colours)


def dab_rendering(slide: Slide, section: Section, colours: str) -> Rendering:
    """The section's DAB on a heatmap's scale, with its threshold as the neutral point."""

    def read(window: Window, downsample: float) -> np.ndarray:
        _, dab, covered = section.densities(window, downsample)
        return np.where(covered, np.tanh(dab / section.threshold - 1), 0)

    return scaled_rendering("DAB, measured", slide, read, colours)


def section_rendering(section: Section, look: Look = "colour", name: str = "IHC") -> Rendering:
    """As scanned, with the DAB above its threshold marked, or one stain alone."""

    def draw(window: Window, downsample: float) -> np.ndarray:
        if look == "colour":
            return with_alpha(*read_warped(section.slide, section.alignment.transform, window, downsample))
        pixels, covered = section.read(window, downsample)
        haematoxylin, dab = section.stains.separate(pixels)
        if look == "positive":
            marked = np.where(
                (dab > section.threshold)[..., None], np.array(POSITIVE_COLOUR, np.uint8), pixels
            )
            return with_alpha(marked, covered)
        steps = np.arange(256) / 100
        table = section.stains.mix(0, steps) if look == "dab" else section.stains.mix(steps, 0)
        amount = np.minimum((dab if look == "dab" else haematoxylin) * 100 + 0.5, 255).astype(np.uint8)
        return with_alpha(table[amount], covered)

    endings = {"colour": "", "positive": ": positive area", "dab": ": DAB", "haematoxylin": ": haematoxylin"}
    legend = {f"DAB above {section.threshold:.2f}": POSITIVE_COLOUR} if look == "positive" else {}
    return Rendering(name + endings[look], section.shape, draw, legend)


def papers_comparison(
    slide: Slide,
    heatmaps: Mapping[str, Heatmap],
    marker: str | None,
    ihc: Section | None,
    colours: Callable[[str], str] = lambda target: "paper",
) -> list[Rendering]:
    """H&E, cancer, lymphocytes, the marker's heatmap, the DAB on its scale, and the IHC: those
    that there are.
    """
    targets = [
        name
        for name in dict.fromkeys(("cancer", "epithelial", "lymphocyte", marker or ""))
        if name in heatmaps
    ]
    return [
        slide_rendering(slide, "H&E" if slide.modality == "he" else ""),
        *(heatmap_rendering(slide, heatmaps[target], colours(target)) for target in targets),
        *([dab_rendering(slide, ihc, colours(marker))] if ihc and marker in targets and marker else []),
        *([section_rendering(ihc)] if ihc else []),
    ]
