"""GeoJSON as QuPath 0.2 and later write and read it."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED, is_usual_class
from napari_cfm.annotations.formats.contents import FileContents, centre_and_area
from napari_cfm.annotations.formats.qupath_classes import IGNORE, OUR_SPELLING, class_properties
from napari_cfm.annotations.regions import with_holes, without_closing_corner

COMPLETE_REGION = "Every cell is marked"
_NUMBERED = re.compile(r"(annotation|point|cell|object)?\W*\d+", re.IGNORECASE)


def read_geojson(text: str, found: FileContents) -> None:
    found.tool = "GeoJSON"
    try:
        features = list(_features(_parse(text)))
        # Beside detected cells, what was drawn by hand is the area that they were detected in.
        has_cells = any(_kind(each) in ("cell", "detection") for each in features)
        for feature in features:
            _read_feature(feature, has_cells, found)
    except json.JSONDecodeError as error:
        raise found.error(f"line {error.lineno} is damaged or cut short. Export it again.") from error
    except (
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise found.error(
            "this is not GeoJSON with points or outlines. In QuPath, use File > Export objects as GeoJSON."
        ) from error


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        try:
            return [json.loads(line) for line in text.splitlines() if line.strip()]  # a feature a line
        except json.JSONDecodeError:
            raise error from None


def _features(item: Any) -> Iterator[dict[str, Any]]:
    if isinstance(item, list):
        for each in item:
            yield from _features(each)
    elif "features" in item:
        yield from _features(item["features"])
    elif "geometry" in item:
        yield item
        yield from _features((item.get("properties") or {}).get("childObjects") or [])
    elif "coordinates" in item or "geometries" in item:
        yield {"geometry": item}
    else:
        raise ValueError("not a feature")


def _kind(feature: dict[str, Any]) -> str:
    """QuPath 0.2 gave it as the id, such as PathCellObject."""
    properties = feature.get("properties") or {}
    kind = properties.get("objectType") or properties.get("object_type") or feature.get("id") or ""
    return re.sub(r"^path|object$|_", "", str(kind).casefold())


def _read_feature(feature: dict[str, Any], has_cells: bool, found: FileContents) -> None:
    properties, kind = feature.get("properties") or {}, _kind(feature)
    geometry = feature.get("nucleusGeometry") or feature["geometry"]
    if geometry is None or kind == "root":
        return
    if kind == "tile" or (kind == "tmacore" and properties.get("isMissing") is True):
        found.skipped["tiles" if kind == "tile" else "TMA cores that are marked as missing"] += 1
        return
    name, colour = _classification(properties)
    title = str(properties.get("name") or "")
    is_group = geometry["type"] == "MultiPoint" or (
        geometry["type"] == "Point" and kind == "annotation" and not _NUMBERED.fullmatch(title)
    )
    if not name and (is_usual_class(title) or is_group):
        name = title  # the counting tool's groups are often named rather than classified
    found.set_colour(name, _rgb(colour or properties.get("color")))
    plane = geometry.get("plane") or {}
    found.planes.add((plane.get("z", 0), plane.get("t", 0)))
    polygons = []
    for part in geometry["geometries"] if geometry["type"] == "GeometryCollection" else [geometry]:
        shape, coordinates = part["type"], part["coordinates"]
        if shape in ("Point", "MultiPoint"):
            found.add_points([coordinates] if shape == "Point" else coordinates, name)
        elif shape in ("Polygon", "MultiPolygon"):
            polygons += [
                rings
                for rings in ([coordinates] if shape == "Polygon" else coordinates)
                if rings and rings[0]
            ]
        else:
            found.skipped["lines"] += 1
    if title == COMPLETE_REGION:
        found.complete_regions += [_with_holes(rings, found) for rings in polygons if len(rings[0]) > 3]
    elif polygons and kind == "tmacore":
        _read_object(polygons, name or "TMA core", title, kind, True, found)
    elif polygons:
        is_area = has_cells or name.endswith("*") or (found.wants_areas and bool(title))
        _read_object(polygons, name, title, kind, is_area and kind == "annotation", found)


def _read_object(
    polygons: list[Any], name: str, title: str, kind: str, is_area: bool, found: FileContents
) -> None:
    """All its parts are one cell, or else all are regions."""
    rims = [found.rows_and_columns(rings[0]) for rings in polygons]
    centres, areas = zip(*map(centre_and_area, rims), strict=True)
    length = np.hypot(*np.ptp(rims[np.argmax(areas)] if kind == "cell" else np.vstack(rims), axis=0))
    if not is_area and found.fits_a_cell(sum(areas), length, called_cell=kind == "cell"):
        found.add_points([centres[np.argmax(areas)][::-1]], name)
        return
    for rings, area in zip(polygons, areas, strict=True):
        if len(polygons) > 1 and area < max(areas) and found.fits_a_cell(4 * area):
            found.skipped["specks of areas"] += 1
        elif len(without_closing_corner(found.rows_and_columns(rings[0]))) < 3:
            found.skipped["lines"] += 1
        else:
            found.add_region(_with_holes(rings, found), name or title, title)


def _with_holes(rings: list[Any], found: FileContents) -> np.ndarray:
    return with_holes([found.rows_and_columns(ring) for ring in rings])


def _classification(properties: dict[str, Any]) -> tuple[str, Any]:
    keys = "classification", "class", "Class", "label", "cell_type"
    given = next((properties[key] for key in keys if properties.get(key) is not None), "")
    if isinstance(given, str) and given.startswith("{"):  # as GeoPandas writes it back
        given = json.loads(given)
    if not isinstance(given, dict):
        return str(given), None
    name = given.get("name") or ": ".join(given.get("names") or ())
    metadata = properties.get("metadata")
    if isinstance(metadata, dict) and str(metadata.get(OUR_SPELLING)).casefold() == str(name).casefold():
        name = metadata.get(OUR_SPELLING, name)
    return str(name), given.get("color") or given.get("colorRGB")


def _rgb(colour: Any) -> int | None:
    if isinstance(colour, list) and len(colour) >= 3 and all(each in range(256) for each in colour[:3]):
        return int.from_bytes(bytes(int(each) for each in colour[:3]))
    return colour if isinstance(colour, int) else None


def geojson_text(
    cells: Cells,
    colours: Mapping[str, str],
    regions: Iterable[np.ndarray],
    areas: Iterable[tuple[str, np.ndarray]] = (),
    excluded: Iterable[tuple[str, np.ndarray]] = (),
) -> str:
    """One group of points a class, which is what QuPath's counting tool edits, and named polygons."""

    def feature(shape: str, coordinates: Any, properties: dict[str, Any]) -> str:
        geometry = {"type": shape, "coordinates": coordinates}
        properties = {"objectType": "annotation", **properties}
        return json.dumps({"type": "Feature", "geometry": geometry, "properties": properties})

    features = []
    for name in cells.counts():
        properties = {} if name == UNCLASSIFIED else class_properties(name, colours[name])
        features.append(feature("MultiPoint", np.round(cells.of(name)[:, ::-1], 3).tolist(), properties))
    for region in regions:
        for rings in _valid_polygons(region):
            features.append(feature("Polygon", rings, {"name": COMPLETE_REGION, "color": [255, 255, 255]}))
    for named, more in ((areas, {}), (excluded, {"classification": IGNORE})):
        for name, polygon in named:
            features += [
                feature("Polygon", rings, {"name": name, **more}) for rings in _valid_polygons(polygon)
            ]
    return '{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n"


def _valid_polygons(region: np.ndarray) -> list[Any]:
    """An outline drawn by hand may cross itself, which GeoJSON does not allow."""
    import shapely

    polygon = shapely.Polygon(region[:, ::-1])
    parts = (
        [polygon] if polygon.is_valid else shapely.get_parts(shapely.make_valid(polygon, method="structure"))
    )
    return [
        [np.round(ring.coords, 3).tolist() for ring in (part.exterior, *part.interiors)]
        for part in parts
        if part.area > 0
    ]
