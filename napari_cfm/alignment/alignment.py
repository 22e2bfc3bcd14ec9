"""The outcome of aligning two sections: the transform, how well it fits, and its file."""

import json
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from napari_cfm.alignment.pieces import PiecewiseTransform, Territories
from napari_cfm.alignment.transform import Shape, Transform
from napari_cfm.base.errors import CfmError

FORMAT = "napari-cfm alignment"
FORMAT_VERSION = 2
_LITTLE_DETAIL = 0.05  # as few blocks agree between unrelated sections
Quality = Literal["good", "fair", "landmarks", "failed"]


class PieceVerdict(NamedTuple):
    """For one piece of tissue, with its centre as (row, column) in the image that it is on."""

    image: Literal["fixed", "moving"]
    centre: tuple[float, float]
    quality: Quality
    matched_share: float

    @property
    def name(self) -> str:
        return f"the piece around x {self.centre[1]:,.0f}, y {self.centre[0]:,.0f} of the {self.image} image"


@dataclass(frozen=True, eq=False)
class Alignment:
    """How a moving section lies on a fixed one.

    Attributes:
        quality: "good" or "fair" as the tissue confirms it; "landmarks" if only they hold it; or "failed",
            and then the transform merely centres the images on each other.
        matched_share: of the blocks of shared tissue, those that confirm it.
        mismatch_px: the typical distance that remains, in fixed pixels; None if it is unknown.
        landmarks: (n, 2, 2): for each pair, its (row, column) in the fixed and in the moving image.
        pieces: where pieces of tissue were aligned by themselves, how each came out.
    """

    transform: Transform
    fixed_shape: Shape
    moving_shape: Shape
    quality: Quality
    matched_share: float = 0.0
    mismatch_px: float | None = None
    landmarks: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 2)))
    pieces: tuple[PieceVerdict, ...] = ()

    @property
    def failed(self) -> bool:
        return self.quality == "failed"

    def holds_at(self, positions: np.ndarray) -> np.ndarray:
        """(n,) bool for positions in the moving image: False on a piece that is not aligned."""
        if isinstance(self.transform, PiecewiseTransform):
            return self.transform.in_moving.at(positions) >= 0
        return np.full(len(positions), not self.failed)

    def sentence(self, mpp: float | None = None) -> str:
        """How good the fit is, for the user. `mpp` is the fixed image's."""
        if self.failed:
            return (
                "The alignment failed: no matching tissue was found. "
                "Check that these are neighbouring sections, or give three or more landmark pairs."
            )
        distance = None if self.mismatch_px is None else max(self.mismatch_px, 1) * (mpp or 1)
        length = distance is not None and f"{distance:.{0 if distance >= 10 else 1}f} {'µm' if mpp else 'px'}"
        pairs = f"{len(self.landmarks)} landmark pair{'' if len(self.landmarks) == 1 else 's'}"
        if self.quality == "landmarks":
            check = f"; each lies about {length} from where the others put it" if length else ""
            return f"Aligned by your {pairs} alone, since the tissue does not confirm the fit{check}."
        if self.matched_share < _LITTLE_DETAIL:
            found = "the tissue's shape matches, but hardly any detail, so do not compare single cells."
        else:
            found = f"{self.matched_share:.0%} of the shared tissue matches"
            found += f", typically within {length}." if length else "."
        return (
            f"{self.quality.capitalize()} fit{f' with {pairs}' if len(self.landmarks) else ''}: {found}"
            + (" Check it with the swipe view." if self.quality == "fair" else "")
            + self._about_pieces()
        )

    def _about_pieces(self) -> str:
        aligned = [each.quality for each in self.pieces if each.quality != "failed"]
        failed = [each.name for each in self.pieces if each.quality == "failed"]
        kinds = ", ".join(f"{aligned.count(quality)} {quality}" for quality in dict.fromkeys(aligned))
        text = f" Pieces aligned by themselves: {kinds}." if aligned else ""
        if failed:
            more = f" and {len(failed) - 4} more" if len(failed) > 4 else ""
            text += f" Not aligned, and left out: {'; '.join(failed[:4])}{more}."
        return text

    def summary(self) -> dict[str, Any]:
        return {
            "quality": self.quality,
            "matched_share": self.matched_share,
            "mismatch_px": self.mismatch_px,
            "angle_degrees": self.transform.angle_degrees,
            "flipped": self.transform.is_flipped,
            "scale": self.transform.scale,
            "non_rigid": not self.transform.is_affine,
            "landmarks": len(self.landmarks),
            "pieces": [_stored_verdict(each) for each in self.pieces],
        }

    def to_json(self) -> str:
        """Files hold (x, y), so every pair is reversed."""
        transform = self.transform
        fields = {
            "fixed_size": self.fixed_shape[::-1],
            "moving_size": self.moving_shape[::-1],
            "quality": self.quality,
            "matched_share": self.matched_share,
            "mismatch_px": self.mismatch_px,
            **_stored_transform(transform),
            "landmarks": self.landmarks[..., ::-1].tolist(),
        }
        if not isinstance(transform, PiecewiseTransform):
            return _Stored.model_validate(fields).model_dump_json(exclude={"pieces"})
        fields["version"], fields["pieces"] = (
            2,
            {
                "verdicts": [_stored_verdict(each) for each in self.pieces],
                "further_parts": [_stored_transform(each) for each in transform.parts[1:]],
                "territories": [
                    {"owners": each.owners.tolist(), "downsample": each.downsample}
                    for each in (transform.in_fixed, transform.in_moving)
                ],
            },
        )
        return _Stored.model_validate(fields).model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes, name: str = "The alignment") -> "Alignment":
        try:
            fields = json.loads(text)
            if fields["format"] == FORMAT and fields["version"] > FORMAT_VERSION:
                raise CfmError(f"{name}: was written by a newer napari-cfm. Update napari-cfm to open it.")
            stored = _Stored(**fields)
            transform = stored.transform()
            if stored.pieces is not None:
                parts = [transform, *(each.transform() for each in stored.pieces.further_parts)]
                sides = [
                    Territories(np.array(each.owners, int), each.downsample)
                    for each in stored.pieces.territories
                ]
                if any(each.owners.ndim != 2 or each.owners.max() >= len(parts) for each in sides):
                    raise ValueError("a piece has no transform")
                transform = PiecewiseTransform.of(parts, *sides)
        except (ValueError, KeyError, TypeError, IndexError, ValidationError) as error:
            raise CfmError(f"{name}: is damaged, or is no alignment. Align the sections again.") from error
        return cls(
            transform,
            stored.fixed_size[::-1],
            stored.moving_size[::-1],
            stored.quality,
            stored.matched_share,
            stored.mismatch_px,
            np.array(stored.landmarks, float).reshape(-1, 2, 2)[..., ::-1],
            tuple(
                PieceVerdict(each.image, (each.y, each.x), each.quality, each.matched_share)
                for each in (stored.pieces.verdicts if stored.pieces else ())
            ),
        )


def _stored_transform(transform: Transform) -> dict[str, Any]:
    return {
        "affine": transform.affine[::-1, [1, 0, 2]].tolist(),
        "grid_origin": transform.origin[::-1],
        "grid_spacing": transform.spacing,
        "displacements": transform.displacements[..., ::-1].round(3).tolist(),
    }


def _stored_verdict(verdict: PieceVerdict) -> dict[str, Any]:
    y, x = verdict.centre
    return {
        "image": verdict.image,
        "x": round(x),
        "y": round(y),
        "quality": verdict.quality,
        "matched_share": verdict.matched_share,
    }


_Point = tuple[FiniteFloat, FiniteFloat]
_AffineRow = tuple[FiniteFloat, FiniteFloat, FiniteFloat]


class _StoredTransform(BaseModel):
    affine: tuple[_AffineRow, _AffineRow]
    grid_origin: _Point
    grid_spacing: Annotated[FiniteFloat, Field(gt=0)]
    displacements: list[list[_Point]]

    def transform(self) -> Transform:
        displacements = np.array(self.displacements, float)[:, :, ::-1]
        transform = Transform(
            np.array(self.affine)[::-1, [1, 0, 2]], displacements, self.grid_origin[::-1], self.grid_spacing
        )
        if not 1e-4 < transform.scale < 1e4:
            raise ValueError("it cannot be inverted")
        return transform


class _StoredVerdict(BaseModel):
    image: Literal["fixed", "moving"]
    x: FiniteFloat
    y: FiniteFloat
    quality: Quality
    matched_share: FiniteFloat


class _StoredTerritories(BaseModel):
    owners: list[list[int]]
    downsample: Annotated[FiniteFloat, Field(gt=0)]


class _StoredPieces(BaseModel):
    verdicts: list[_StoredVerdict]
    further_parts: list[_StoredTransform]
    territories: tuple[_StoredTerritories, _StoredTerritories]
    """In the fixed image, and in the moving one."""


class _Stored(_StoredTransform):
    format: Literal["napari-cfm alignment"] = "napari-cfm alignment"
    version: int = 1
    fixed_size: tuple[int, int]
    moving_size: tuple[int, int]
    quality: Quality
    matched_share: FiniteFloat
    mismatch_px: FiniteFloat | None
    pieces: _StoredPieces | None = None
    landmarks: list[tuple[_Point, _Point]]
