"""Files of Fiji, QuPath and ImageScope, where a careless reading gives wrong cells."""

import json

import numpy as np
import pytest
import tifffile
from roifile import ROI_TYPE, ImagejRoi, roiwrite

from napari_cfm.annotations.exchange import read_annotations
from napari_cfm.slides.open import open_slide


@pytest.fixture
def read(tmp_path):
    pixels = np.full((400, 400, 3), 200, np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", pixels, resolution=(20_000, 20_000), resolutionunit="CENTIMETER")

    def read(text):
        (tmp_path / "cells").write_text(text, "utf-8")
        return read_annotations(tmp_path / "cells", open_slide(tmp_path / "a.tif"))

    return read


def square(left, top, side):
    return [[[left, top], [left + side, top], [left + side, top + side], [left, top + side], [left, top]]]


def feature(shape, coordinates, **properties):
    geometry = {"type": shape, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": {"objectType": "annotation", **properties}}


@pytest.mark.parametrize(
    ("row", "place", "unit"), [("15.5,40", [80, 31], "µm"), ("15.5,300", [300, 15.5], "pixels")]
)
def test_fijis_results_are_in_the_images_unit_unless_they_do_not_fit(read, row, place, unit):
    found = read(f" ,Area,Mean,X,Y\n1,0,76,{row}\n")
    assert found.cells.positions.tolist() == [place] and f"{unit} were taken" in " ".join(found.notes)


@pytest.mark.parametrize(("column", "spelling"), [("Object type", "{}"), ("Name", "Path{}Object")])
def test_of_qupaths_measurements_only_cells_are_cells(read, column, spelling):
    rows = [("Annotation", 30_000, ""), ("Annotation", "", 150), ("Tile", 100, ""), ("Cell", 60, "")]
    lines = [
        f"{spelling.format(kind)}\tTumor\tPolygon\t{at}\t5\t{area}\t{count}"
        for at, (kind, area, count) in enumerate(rows)
    ]
    header = f"{column}\tClass\tROI\tCentroid X µm\tCentroid Y µm\tArea µm^2\tNum points"
    assert read("\n".join([header, *lines])).cells.positions.tolist() == [[10, 6]]


def test_a_feature_is_one_object(read):
    area = feature("MultiPolygon", [square(0, 0, 250), square(300, 10, 2), square(300, 50, 3)])
    cell = feature("MultiPolygon", [square(300, 300, 10), square(312, 300, 2)])
    found = read(json.dumps([area, cell]))
    assert found.cells.positions.tolist() == [[305, 305]] and len(found.outlines) == 1


def test_a_group_of_one_point_keeps_its_name(read):
    points = [feature("Point", [5, 5], name=name) for name in ("Mitosis", "Annotation 12")]
    assert read(json.dumps(points)).cells.classes.tolist() == ["Mitosis", "unclassified"]


def test_imagescopes_default_name_gives_way_to_the_attribute(read):
    found = read(
        '<Annotations><Annotation Name="Layer 2"><Attributes><Attribute Name="Macrophage" '
        'Value=""/></Attributes>'
        '<Regions><Region Type="5"><Vertices><Vertex X="5" Y="6"/></Vertices></Region></Regions>'
        "</Annotation></Annotations>"
    )
    assert found.cells.counts() == {"Macrophage": 1}


def test_cell_counter_does_not_escape_its_names(read):
    found = read(
        "<CellCounter_Marker_File><Image_Properties><Image_Filename>H&E.tif</Image_Filename></Image_Properties>"
        "<Marker_Data><Marker_Type><Name>T & B "
        "<5</Name><Marker><MarkerX>5</MarkerX><MarkerY>6</MarkerY></Marker>"
        "</Marker_Type></Marker_Data></CellCounter_Marker_File>"
    )
    assert found.cells.counts() == {"T & B <5": 1}


def test_imagejs_selections(tmp_path):
    points = ImagejRoi.frompoints([[10, 20], [30, 41]], name="0030-0020")
    points.roitype = ROI_TYPE.POINT
    rois = [
        ImagejRoi.frompoints(square(50, 60, side)[0], name=name)
        for side, name in ((10, "Tumor-1"), (300, "nest"))
    ]
    roiwrite(tmp_path / "RoiSet.zip", [points, *rois])
    found = read_annotations(tmp_path / "RoiSet.zip")
    assert found.cells.positions.tolist() == [[20, 10], [41, 30], [65, 55]]
    assert (found.cells.classes[-1], [each.name for each in found.outlines]) == ("Tumor", ["nest"])
    points.tofile(tmp_path / "one.roi")
    assert len(read_annotations(tmp_path / "one.roi").cells) == 2


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Опухоль", "лимфоцит"]),
        ("gbk", ["肿瘤", "淋巴细胞"]),
        ("cp932", ["腫瘍", "リンパ球"]),
        ("cp949", ["종양", "림프구"]),
        ("cp949", ["있음", "없음"]),
        ("gb18030", ["梗", "坏疽"]),
        ("cp932", ["リンパ球", "ガン"]),
        ("cp1252", ["“tumour”", "it’s"]),
        ("cp950", ["腫瘤", "淋巴細胞"]),
        ("cp1252", ["Größe", "créé"]),
    ],
)
def test_code_pages_are_recognised_and_named(tmp_path, encoding, names):
    (tmp_path / "a.csv").write_text(f"x,y,class\n1,2,{names[0]}\n3,4,{names[1]}\n", encoding)
    found = read_annotations(tmp_path / "a.csv")
    assert found.cells.classes.tolist() == names and "read as" in found.notes[0]


def test_any_other_code_page_can_be_named(cli, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,class\n1,2,buňka\n", "cp1250")
    convert = "points", tmp_path / "a.csv", "--out", tmp_path / "b.csv", "--json", "--encoding"
    assert cli(*convert, "cp1250").json["classes"] == {"buňka": 1}
    assert "not a known encoding" in cli(*convert, "base64").stderr
