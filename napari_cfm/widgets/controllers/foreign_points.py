"""The cells of a points layer that is not ours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED, standard_class
from napari_cfm.annotations.exchange import Annotations

if TYPE_CHECKING:
    from napari_cfm.widgets.common.session import Session

_CLASS_FEATURES = ("class", "classification", "label", "cell_type", "type")


def annotations_of(layer: Any, session: Session | None) -> Annotations:
    """A points layer's cells, wherever its scale and shift put them on the open image."""
    points = np.asarray(layer.data, dtype=float)
    if session is not None and session.slide is not None and len(points):
        corner, *steps = (np.array(layer.data_to_world(at)) for at in np.eye(layer.ndim + 1, layer.ndim, -1))
        points = session.to_image(corner + points @ (np.array(steps) - corner))
    return points_as_annotations(points, {"features": layer.features, "face_color": layer.face_color})


def points_as_annotations(points: np.ndarray, meta: dict[str, Any]) -> Annotations:
    features: Any = next((meta[key] for key in ("features", "properties") if meta.get(key) is not None), {})
    columns = {str(name).casefold(): name for name in features}
    values = next(
        (features[columns[name]] for name in _CLASS_FEATURES if name in columns), [""] * len(points)
    )
    names = [UNCLASSIFIED if standard_class(str(each)) == UNCLASSIFIED else str(each) for each in values]
    faces = np.asarray(meta.get("face_color", ()))
    colours = {}
    if faces.shape == (len(points), 4):
        last = {name: row for row, name in enumerate(names)}
        colours = {
            name: "#" + np.round(faces[row, :3] * 255).astype("u1").tobytes().hex()
            for name, row in last.items()
        }
    if len(set(colours.values())) < len(colours):  # napari's plain white tells no classes apart
        colours = {}
    return Annotations(Cells(np.round(points[:, -2:], 3) if len(points) else (), names), colours=colours)
