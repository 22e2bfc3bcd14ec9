"""Regions and scored cells mean the same here and in QuPath, ImageScope, NDP.view, ASAP and Fiji."""

import json
from collections import Counter

import numpy as np
import pytest
import tifffile
from roifile import ImagejRoi

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import read_annotations, read_cells, write_cells
from napari_cfm.annotations.named_regions import NamedRegion
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.nucleus_files import write_nuclei
from napari_cfm.annotations.outlines import RAYS
from napari_cfm.annotations.region_files import read_regions, write_regions
from napari_cfm.annotations.regions import covered_area
from napari_cfm.base.errors import CfmError
from napari_cfm.scores.ihc import COLOURS
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from tests.annotations.test_other_tools import feature, square

SLIDE = Slide.from_array(np.full((900, 1000, 3), 200, np.uint8), 0.5)


def areas_in(path, text=None, slide=SLIDE, notes=None):
    """By name, of the regions to analyse and of those to leave out."""
    if text is not None:
        path.write_text(text if isinstance(text, str) else json.dumps(text), "utf-8")
    found = read_regions(path, slide, ([] if notes is None else notes).append)
    return [{name: round(covered_area([polygon]).area) for name, polygon in each} for each in found]


def classes_in(path):
    features = json.loads(path.read_text("utf-8"))["features"]
    return [each["properties"].get("classification", {}).get("name") for each in features]


def test_qupath_finds_our_share_of_positive_cells_and_we_find_our_names(tmp_path):
    labels = np.repeat(np.arange(6, dtype=np.uint8), [93, 3, 2, 2, 20, 20])
    places = np.column_stack(np.divmod(np.arange(len(labels)), 20)) * 20.0 + 20
    rays, ones = np.full((len(labels), RAYS), 100, np.uint8), np.ones((len(labels), 3), np.float32)
    nuclei = Nuclei(places, labels, ones[:, 0], rays, ones, tuple(COLOURS), 1.0, 0.5)
    write_nuclei(tmp_path / "a.geojson", nuclei)
    counts = Counter(classes_in(tmp_path / "a.geojson"))
    assert (sum(counts[name] for name in ("Positive", "1+", "2+", "3+")), counts["Negative"]) == (7, 93)
    write_nuclei(tmp_path / "a.csv", nuclei)
    for name in ("a.csv", "a.geojson"):
        assert read_cells(tmp_path / name).classes.tolist() == nuclei.classes.tolist()
    write_nuclei(tmp_path / "a.ome.tif", nuclei, SLIDE)
    numbered = tifffile.imread(tmp_path / "a.ome.tif")
    assert numbered.dtype == np.int32 and numbered[20, 40] == 2


def test_marks_get_qupaths_spelling_too(tmp_path):
    cells = Cells([(1, 2), (3, 4), (5, 6)], ["positive", "CD8: negative", "false positive"])
    write_cells(path := tmp_path / "a.geojson", cells)
    assert set(classes_in(path)) == {"Positive", "CD8: Negative", "false positive"}
    assert read_cells(path).counts() == cells.counts()
    path.write_text(path.read_text("utf-8").replace('"Positive"', '"Negative"'), "utf-8")
    assert "positive" not in read_cells(path).counts()  # it was corrected in QuPath


def test_regions_come_back_as_they_left(tmp_path):
    regions = [
        NamedRegion(name=name, outline=square(10, 10, side)[0][:4], is_excluded=name in ("Fold", "Dust"))
        for name, side in (("Nest*", 300), ("1", 20), ("Fold", 200), ("Dust", 10))
    ]
    write_regions(tmp_path / "a.geojson", regions)
    assert classes_in(tmp_path / "a.geojson") == [None, None, "Ignore*", "Ignore*"]
    assert areas_in(tmp_path / "a.geojson") == [{"Nest": 90_000, "1": 400}, {"Fold": 40_000, "Dust": 100}]


def test_qupaths_regions_names_and_cores(tmp_path):
    def area(side, name=None, **properties):
        return feature("Polygon", square(0, 0, side), classification=name and {"name": name}, **properties)

    objects = [area(100, "Region*"), area(200, "Tumor"), area(300, "Ignore*"), area(400, "Necrosis*")]
    objects += [area(500, "Tumor"), area(600, objectType="tmaCore"), area(700, objectType="tmaCore")]
    for each, more in zip(objects[4:], ("Block A", "A-1", "A-2"), strict=True):
        each["properties"] |= {"name": more, "isMissing": more == "A-2"}
    included, excluded = areas_in(tmp_path / "a", objects, notes=(notes := []))
    assert included == {"Region": 100**2, "Tumor": 200**2, "Block A": 500**2, "A-1": 600**2}
    assert excluded == {"Ignore*": 300**2, "Necrosis*": 400**2} and "missing (1)" in notes[0]
    assert len(read_annotations(tmp_path / "a").outlines) == 4  # those offered as fully marked


def test_asaps_and_fijis_regions_keep_their_own_names(tmp_path):
    corners = "".join(f'<Coordinate X="{x}" Y="{y}"/>' for x, y in square(0, 0, 100)[0])
    drawn = "".join(
        f'<Annotation Name="{name}" PartOfGroup="Tumour"><Coordinates>{corners}</Coordinates></Annotation>'
        for name in ("Annotation 0", "Block B")
    )
    text = f"<ASAP_Annotations><Annotations>{drawn}</Annotations></ASAP_Annotations>"
    assert list(areas_in(tmp_path / "a.xml", text)[0]) == ["Tumour", "Block B"]
    ImagejRoi.frompoints(square(0, 0, 100)[0], name="Core 3").tofile(tmp_path / "a.roi")
    assert list(areas_in(tmp_path / "a.roi")[0]) == ["Core 3"]


@pytest.mark.parametrize(
    ("kind", "corners", "hole"),
    [
        (0, square(100, 100, 200)[0], 40_000),
        (1, [(100, 100), (300, 300)], 40_000),
        (2, [(100, 100), (300, 300)], 31_416),
    ],
)
def test_imagescopes_negative_region_cuts_only_its_own_layer(tmp_path, kind, corners, hole):
    def region(kind, corners, negative):
        vertices = "".join(f'<Vertex X="{x}" Y="{y}"/>' for x, y in corners)
        return f'<Region Type="{kind}" NegativeROA="{negative}"><Vertices>{vertices}</Vertices></Region>'

    positive, negative = region(0, square(0, 0, 500)[0], 0), region(kind, corners, 1)
    layers = {"Tumour": negative + positive, "Stroma": positive, "Folds": negative}
    text = "".join(
        f'<Annotation Name="{name}"><Regions>{each}</Regions></Annotation>' for name, each in layers.items()
    )
    included, excluded = areas_in(tmp_path / "a.xml", f"<Annotations>{text}</Annotations>")
    assert included == pytest.approx({"Tumour": 250_000 - hole, "Stroma": 250_000}, abs=100)
    assert excluded == pytest.approx({"Folds": hole}, abs=100)


def test_ndp_views_places_count_from_the_middle_of_the_glass(reference_data, tmp_path):
    scan = reference_data / "formats" / "test3-DAPI-2-(387).ndpi"
    with tifffile.TiffFile(scan) as file:
        page = file.pages[0]
        middle = np.array([page.tags[65422].value, page.tags[65423].value])
        nm, size = 1e7 / np.array(page.resolution), np.array([page.imagewidth, page.imagelength])

    def place(*xy):
        return "<x>{:.0f}</x><y>{:.0f}</y>".format(*middle + (xy - size / 2) * nm)

    outline = "".join(f"<point>{place(*each)}</point>" for each in square(100, 300, 400)[0][:4])
    shapes = {
        "Nest": ("freehand", f"<closed>1</closed><pointlist>{outline}</pointlist>"),
        "Line": ("freehand", f"<closed>0</closed><pointlist>{outline}</pointlist>"),
        "Field": ("circle", f"{place(900, 600)}<radius>{200 * nm[0]:.0f}</radius>"),
        "Tumor": ("pin", place(70, 500)),
        "Ruler": ("linearmeasure", "<x1>0</x1><y1>0</y1><x2>5</x2><y2>5</y2>"),
    }
    views = "".join(
        f'<ndpviewstate><title>{title}</title><x>1</x><y>1</y><annotation type="{kind}">{inner}</annotation>'
        "</ndpviewstate>"
        for title, (kind, inner) in shapes.items()
    )
    slide, path = open_slide(scan, mpp=0.3), tmp_path / "a.ndpa"
    included = areas_in(path, f"<annotations>{views}</annotations>", slide)[0]
    assert included == pytest.approx({"Nest": 400**2, "Field": np.pi * 200**2}, rel=0.01)
    cells = read_cells(path, slide)
    assert cells.counts() == {"cancer": 1} and cells.positions[0] == pytest.approx([500, 70], abs=0.01)
    with pytest.raises(CfmError, match="Open the NDPI file"):
        read_cells(path, SLIDE)
