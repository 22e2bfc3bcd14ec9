"""Where everything lies in a piece of synthetic breast tissue. Sizes are pixels of 0.5 µm."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

_PIXELS_PER_GLAND = 200_000
_PIXELS_PER_VESSEL = 130_000


class Nucleus(NamedTuple):
    row: float
    column: float
    kind: str
    long_radius_px: float
    short_radius_px: float
    angle: float
    """Of the long axis, from the columns' direction towards the rows'."""
    has_marker: bool = False


@dataclass(frozen=True, eq=False)
class Anatomy:
    nests: np.ndarray
    """bool: cancer."""
    marker: np.ndarray
    """bool: the part of the cancer that expresses the marker."""
    glands: np.ndarray
    """bool: normal epithelium."""
    lumina: np.ndarray
    """bool: the hollows of glands and vessels."""
    blood: np.ndarray
    """bool: red cells."""
    flow: np.ndarray
    """The angle of the collagen, which runs around the nests."""
    nuclei: list[Nucleus]


def blurred(image: np.ndarray, sigma_px: float) -> np.ndarray:
    return cv2.GaussianBlur(image.astype(np.float32), (0, 0), sigma_px)


def smooth_noise(random: np.random.Generator, shape: tuple[int, ...], grain_px: float) -> np.ndarray:
    """float32 with mean 0 and deviation 1, whose features are a few `grain_px` wide."""
    step = max(grain_px / 2, 1.0)
    coarse = random.standard_normal([int(length / step) + 3 for length in shape], dtype=np.float32)
    noise = cv2.resize(blurred(coarse, grain_px / step), shape[::-1], interpolation=cv2.INTER_CUBIC)
    return (noise - noise.mean()) / (noise.std() + 1e-9)


def _distance_to(mask: np.ndarray) -> np.ndarray:
    return np.minimum(cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, 5), 1e4)


def _top_share(field: np.ndarray, share: float, among: np.ndarray) -> np.ndarray:
    if share <= 0 or not among.any():
        return np.zeros_like(among)
    return among & (field >= np.quantile(field[among], max(1 - share, 0)))


class _Builder:
    def __init__(self, shape: tuple[int, int], random: np.random.Generator) -> None:
        self.shape, self.random = shape, random
        self.nuclei: list[Nucleus] = []
        self.glands, self.lumina, self.blood, self.organs, self._taken = np.zeros((5, *shape), np.uint8)

    def add_glands_and_vessels(self) -> None:
        area = self.shape[0] * self.shape[1]
        for _ in range(round(area / _PIXELS_PER_GLAND + 0.2)):
            radii = self.random.uniform(27, 36) * np.array([self.random.uniform(1, 1.3), 1])
            if (place := self._room_for(radii[0] + 16)) is not None:
                self._ellipse(self.glands, *place, radii + 11)
                self._ellipse(self.lumina, *place, radii - 15)
                self._ring(*place, radii, "normal epithelium", (7.0, 4.7), 11.5, np.pi / 2)
        for _ in range(round(area / _PIXELS_PER_VESSEL + 0.2)):
            radii = self.random.uniform(11, 16) * np.array([self.random.uniform(1.3, 2.1), 1])
            if (place := self._room_for(radii[0] + 8)) is not None:
                self._ellipse(self.lumina, *place, radii)
                for spot in self._on_ellipse(*place, radii * 0.5, self.random.uniform(0, 2 * np.pi, 5)):
                    self._ellipse(self.blood, spot, self.random.uniform(0, np.pi), np.array([5.5, 4.0]))
                self._ring(*place, radii + 2, "endothelium", (8.0, 2.3), 26, 0)
        self._taken |= self.glands | self.lumina

    def scatter(
        self,
        kind: str,
        density: np.ndarray,
        radii_px: tuple[float, float],
        *,
        spread: float,
        gap_px: float,
        flow: np.ndarray | None = None,
        has_marker: bool = False,
    ) -> None:
        """Try a nucleus at each pixel with the probability `density`; keep those that have room."""
        spots = self.random.permutation(np.argwhere(self.random.random(self.shape) < density))
        for row, column in spots[~self._taken[tuple(spots.T)].astype(bool)].tolist():
            if self._taken[row, column]:
                continue
            radii = np.sort(radii_px * np.exp(self.random.normal(0, spread, 2)))[::-1]
            angle = self.random.uniform(0, np.pi) if flow is None else float(flow[row, column])
            self.nuclei.append(Nucleus(row, column, kind, radii[0], radii[1], angle, has_marker))
            self._ellipse(self._taken, np.array([row, column]), angle, radii + radii_px[1] + gap_px)

    def _room_for(self, radius_px: float) -> tuple[np.ndarray, float] | None:
        margin = int(radius_px)
        free = np.argwhere(_distance_to(self.organs > 0)[margin:-margin, margin:-margin] > radius_px)
        if not len(free) or min(self.shape) < 4 * radius_px:
            return None
        centre = self.random.choice(free) + margin
        self._ellipse(self.organs, centre, 0, np.full(2, radius_px))
        return centre, self.random.uniform(0, np.pi)

    def _ring(
        self,
        centre: np.ndarray,
        angle: float,
        radii: np.ndarray,
        kind: str,
        nucleus_px: tuple[float, float],
        spacing_px: float,
        tilt: float,
    ) -> None:
        count = int(2 * np.pi * radii.mean() / spacing_px)
        turns = (np.arange(count) + self.random.normal(0, 0.08, count)) * 2 * np.pi / count
        spots = self._on_ellipse(centre, angle, radii, turns) + self.random.normal(0, 0.8, (count, 2))
        tangents = angle + np.arctan2(radii[1] * np.cos(turns), -radii[0] * np.sin(turns))
        for (row, column), tangent in zip(spots.round(), tangents, strict=True):
            self.nuclei.append(Nucleus(row, column, kind, *nucleus_px, tangent + tilt))
        self._ellipse(self._taken, centre, angle, radii + 12)

    @staticmethod
    def _on_ellipse(centre: np.ndarray, angle: float, radii: np.ndarray, turns: np.ndarray) -> np.ndarray:
        offsets = (radii[0] * np.cos(turns) + 1j * radii[1] * np.sin(turns)) * np.exp(1j * angle)
        return centre + np.column_stack([offsets.imag, offsets.real])

    @staticmethod
    def _ellipse(mask: np.ndarray, centre: np.ndarray, angle: float, radii: np.ndarray) -> None:
        box = (float(centre[1]), float(centre[0])), (2 * float(radii[0]), 2 * float(radii[1]))
        cv2.ellipse(mask, (*box, float(np.degrees(angle))), (1,), -1)


def lay_out(
    shape: tuple[int, int], random: np.random.Generator, tumour: float, marker: float, lymphocytes: float
) -> Anatomy:
    """See `make_tissue` for the shares."""
    builder = _Builder(shape, random)
    builder.add_glands_and_vessels()
    from_organs = _distance_to(builder.organs > 0)
    relief = smooth_noise(random, shape, 34) + 0.3 * smooth_noise(random, shape, 11)
    relief -= 3 * np.exp(-((from_organs / 25) ** 2))
    nests = blurred(_top_share(relief, tumour, np.ones(shape, bool)), 5) > 0.5
    nests &= builder.organs == 0
    expressing = _top_share(smooth_noise(random, shape, 70), marker, nests)
    slope = np.gradient(blurred(relief, 8) + smooth_noise(random, shape, 90) * 2)
    flow = np.arctan2(slope[0], slope[1]) + np.pi / 2

    is_deep, from_nests = _distance_to(~nests) > 6, _distance_to(nests)
    stroma = from_nests > 6
    infiltrate = _top_share(
        smooth_noise(random, shape, 36) - np.minimum(from_nests, 90) / 90, lymphocytes, stroma
    )
    lymphocyte_density = 0.012 * infiltrate + lymphocytes * (6e-4 * stroma + 4e-4 * is_deep)
    builder.scatter("lymphocyte", lymphocyte_density, (5.2, 4.8), spread=0.06, gap_px=2.5)
    builder.scatter(
        "cancer", 0.03 * (is_deep & expressing), (11.5, 9.0), spread=0.13, gap_px=2.5, has_marker=True
    )
    builder.scatter("cancer", 0.03 * (is_deep & ~expressing), (8.6, 6.9), spread=0.09, gap_px=3)
    builder.scatter("stroma", 0.0011 * stroma, (10.0, 2.9), spread=0.13, gap_px=9, flow=flow)
    glands, lumina, blood = (mask > 0 for mask in (builder.glands, builder.lumina, builder.blood))
    return Anatomy(nests, expressing, glands & ~lumina, lumina, blood & lumina, flow, builder.nuclei)
