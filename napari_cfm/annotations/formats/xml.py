"""The XML of Fiji's Cell Counter, ASAP, Aperio ImageScope and Hamamatsu's NDP.view."""

import re
from collections.abc import Iterable
from pathlib import PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from napari_cfm.annotations.classes import is_usual_class
from napari_cfm.annotations.formats.contents import FileContents, Outline, ellipse_in
from napari_cfm.annotations.regions import as_polygons, covered_area
from napari_cfm.base.numbers import parse_number

ASAP = "ASAP"


def read_xml(text: str, found: FileContents) -> None:
    if "<CellCounter_Marker_File" in text[:500]:  # it writes names as they are, such as H&E
        text = re.sub(r"(<(Image_Filename|Name)>)([^\n]{0,500}?)(</\2>)", _escaped, text)
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))  # it is decoded already
    except ElementTree.ParseError as error:
        raise found.error(f"line {error.position[0]} is damaged or cut short. Export it again.") from error
    except DefusedXmlException as error:
        raise found.error("it defines XML entities, which are not read. Export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag == "CellCounter_Marker_File":
        _read_cell_counter(root, found)
    elif root.tag == "ASAP_Annotations":
        _read_asap(root, found)
    elif root.tag == "Annotations":
        _read_imagescope(root, found)
    elif root.tag == "annotations" and (not len(root) or root.find("ndpviewstate") is not None):
        _read_ndpa(root, found)
    else:
        raise found.error(
            "this XML is not from Fiji's Cell Counter, ASAP, ImageScope or NDP.view. Export CSV or GeoJSON."
        )


def _escaped(element: re.Match[str]) -> str:
    return (
        element[1]
        + re.sub(r"&(?!(amp|lt|gt|quot|apos|#\w+);)", "&amp;", element[3]).replace("<", "&lt;")
        + element[4]
    )


def _number(text: str | None, found: FileContents) -> float:
    """ASAP writes the decimal mark of the computer's language, and never groups thousands."""
    value = parse_number((text or "").replace(",", "."))
    if np.isnan(value):
        raise found.error(f"a coordinate is {(text or '')[:40]!r}, not a number. Export it again.")
    return value


def _corners(elements: Iterable[Element], found: FileContents) -> list[list[float]]:
    return [[_number(each.get(axis), found) for axis in "XY"] for each in elements]


def _read_cell_counter(root: Element, found: FileContents) -> None:
    found.tool = "Fiji Cell Counter"
    made_on = PureWindowsPath(root.findtext("Image_Properties/Image_Filename", "").strip()).stem
    if made_on and found.image_name and made_on.casefold() not in found.image_name.casefold():
        found.note(
            f"it was made on {made_on}, not on {found.image_name}. Check that they are the same image."
        )
    for group in root.iterfind("Marker_Data/Marker_Type"):
        name = group.findtext("Name", "").strip() or f"Type {group.findtext('Type', '').strip()}"
        markers = group.findall("Marker")
        found.planes.update(each.findtext("MarkerZ", "").strip() for each in markers)
        found.add_points(
            [[_number(each.findtext(f"Marker{axis}"), found) for axis in "XY"] for each in markers], name
        )


def _read_asap(root: Element, found: FileContents) -> None:
    found.tool = ASAP
    for group in root.iterfind("AnnotationGroups/Group"):
        if re.fullmatch(r"#[0-9a-fA-F]{6}", colour := group.get("Color", "")):
            found.set_colour(group.get("Name", ""), int(colour[1:], 16))
    for annotation in root.iterfind("Annotations/Annotation"):
        name, title = annotation.get("PartOfGroup", "None"), annotation.get("Name", "")
        if name == "None":
            name = title if is_usual_class(title) else ""
        coordinates = annotation.findall("Coordinates/Coordinate")
        corners = _corners(
            sorted(coordinates, key=lambda each: _number(each.get("Order", "0"), found)), found
        )
        kind = annotation.get("Type", "").casefold()
        if kind in ("dot", "pointset") or len(corners) == 1:
            found.add_points(corners, name)
        elif kind == "measurement" or len(corners) == 2:
            found.skipped["rulers"] += 1
        else:
            found.add_outline(corners, name, "" if re.fullmatch(r"Annotation \d+", title) else title)


def _read_imagescope(root: Element, found: FileContents) -> None:
    found.tool = "ImageScope"
    stated = parse_number(root.get("MicronsPerPixel", "").replace(",", "."))
    found.mpp = found.mpp or (stated if 0.01 < stated < 100 else None)
    for number, layer in enumerate(root.iterfind("Annotation"), 1):
        layer_name, first, negatives = _layer_name(layer), len(found.outlines), []
        for region in layer.iterfind("Regions/Region"):
            text = region.get("Text", "").strip()
            default = layer.get("Name", "").strip() or f"Layer {layer.get('Id', number)}"
            name = text if is_usual_class(text) else layer_name or text or default
            if re.fullmatch(
                r"[0-9]{1,8}", colour := layer.get("LineColor", "")
            ):  # Windows' order: blue first
                found.set_colour(name, int.from_bytes(int(colour).to_bytes(4, "little")[:3]))
            corners, kind = _corners(region.iterfind("Vertices/Vertex"), found), region.get("Type", "0")
            if len(corners) == 2 and kind in ("1", "2"):
                (left, top), (right, bottom) = corners
                box = [[left, top], [right, top], [right, bottom], [left, bottom]]
                corners = ellipse_in(np.array(corners)).tolist() if kind == "2" else box
            if kind in ("3", "4"):
                found.skipped["arrows and rulers"] += 1
            elif region.get("NegativeROA") == "1":
                found.skipped["excluded areas"] += not found.wants_areas
                negatives += [Outline(found.rows_and_columns(corners), name, text)] * (len(corners) >= 3)
            elif kind == "5" or len(corners) == 1:
                found.add_points(corners, name)
            elif len(corners) == 2:
                found.skipped["lines"] += 1
            else:
                found.add_outline(corners, name, text)
        if len(found.outlines) == first:
            found.excluded += negatives
        elif negatives:  # a layer is analysed by itself, so they cut no other
            found.outlines[first:] = _with_holes_cut(found.outlines[first:], negatives)


def _with_holes_cut(outlines: list[Outline], negatives: list[Outline]) -> list[Outline]:
    holes, kept = covered_area(each.polygon for each in negatives), []
    for outline in outlines:
        area = covered_area([outline.polygon])
        parts = as_polygons(area.difference(holes)) if holes.intersects(area) else [outline.polygon]
        kept += [outline._replace(polygon=part) for part in parts]
    return kept


def _layer_name(layer: Element) -> str:
    """People name a layer, or its first attribute, or fill in that attribute's value."""
    names = [layer.get("Name", "")]
    for attribute in layer.findall("Attributes/Attribute")[:1]:
        names += [attribute.get("Value", ""), attribute.get("Name", "")]
    return next(
        (name.strip() for name in names if not re.fullmatch(r"\s*(Description|Layer \d+)?\s*", name)), ""
    )


def _read_ndpa(root: Element, found: FileContents) -> None:
    """Its places are nanometres from the middle of the glass, and the scan says where its own middle is."""
    found.tool = "NDP.view"
    mpp_y, mpp_x = found.stated_mpp_yx
    if not (found.centre_on_glass_um and found.image_shape and mpp_y and mpp_x):
        raise found.error(
            "NDP.view gives places on the glass, which only the Hamamatsu scan itself can turn into pixels. "
            "Open the NDPI file that they were drawn on (--image)."
        )
    sizes = np.array([mpp_x, mpp_y])
    corner_um = found.centre_on_glass_um[::-1] - sizes * found.image_shape[::-1] / 2
    for view in root.iterfind("ndpviewstate"):
        if (shape := view.find("annotation")) is None:  # only a saved view
            continue
        title, kind = view.findtext("title", "").strip(), shape.get("type", "").casefold()
        if view.findtext("coordformat", "nanometers").strip() != "nanometers":
            raise found.error("its places are not in nanometres. Save it again in NDP.view 2.")
        points = [shape] if kind in ("pin", "circle") else shape.findall("pointlist/point")
        nm = np.reshape([[_number(each.findtext(axis), found) for axis in "xy"] for each in points], (-1, 2))
        if kind == "circle":
            nm = ellipse_in(nm + np.array([[-1], [1]]) * _number(shape.findtext("radius"), found))
        xy = (nm / 1000 - corner_um) / sizes
        if re.fullmatch(r"#[0-9a-fA-F]{6}", colour := shape.get("color", "")):
            found.set_colour(title, int(colour[1:], 16))
        if len(xy) == 1:
            found.add_points(xy, title)
        elif len(xy) < 3 or shape.findtext("closed", "1").strip() == "0":
            found.skipped["lines, arrows and rulers"] += 1
        else:
            found.add_outline(xy, title, title)
