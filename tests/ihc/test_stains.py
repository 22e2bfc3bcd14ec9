import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.renderings import composites
from napari_cfm.renderings.pictures import POSITIVE_COLOUR, section_rendering
from napari_cfm.sections.section import Section
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import DAB_THRESHOLD, Stains, stains_of
from tests.ihc.synthetic import smooth_noise
from tests.slides.files import all_tissue

OTHER_LAB = Stains(haematoxylin=(0.80, 0.55, 0.24), dab=(0.36, 0.53, 0.77), white=(225, 220, 212))


def amounts(shape=(200, 240)):
    field = smooth_noise(np.random.default_rng(0), shape, 5)
    return np.clip(field - 0.4, 0, 0.6), np.clip(-field - 0.7, 0, 0.8)


@given(st.lists(st.tuples(*[st.integers(2, 255)] * 3), min_size=1, max_size=8))
def test_separation_equals_least_squares_pixel_by_pixel(colours):
    separated = np.stack(OTHER_LAB.separate(np.uint8([colours])), axis=-1)[0]
    for colour, found in zip(colours, separated, strict=True):
        density = np.maximum(-np.log10(np.divide(colour, OTHER_LAB.white)), 0)
        expected = np.linalg.lstsq(np.transpose([OTHER_LAB.haematoxylin, OTHER_LAB.dab]), density)[0]
        assert found == pytest.approx(np.maximum(expected, 0), abs=1e-4)


def test_another_laboratorys_stains_are_recovered():
    haematoxylin, dab = amounts()
    slide = Slide.from_array(OTHER_LAB.mix(haematoxylin, dab), keep_artefacts=True)
    found = stains_of(slide)
    assert found.white == pytest.approx(OTHER_LAB.white, abs=1)
    assert (*found.haematoxylin, *found.dab) == pytest.approx(
        (*OTHER_LAB.haematoxylin, *OTHER_LAB.dab), abs=0.02
    )
    assert np.abs(found.separate(slide.thumbnail()[0])[1] - dab).max() < 0.04
    assert stains_of(slide, estimate=False).dab == Stains().dab


@pytest.mark.parametrize("strength", [0, 1], ids=["blank", "haematoxylin alone"])
def test_a_slide_without_dab_stays_negative(strength):
    pixels = OTHER_LAB.mix(strength * amounts()[0], 0)
    stains = stains_of(Slide.from_array(pixels))
    assert stains.dab == Stains().dab
    assert stains.separate(pixels)[1].max() < DAB_THRESHOLD / 2


def test_fluorescence_is_refused():
    with pytest.raises(CfmError, match="has no DAB"):
        stains_of(Slide.from_array(np.zeros((50, 50, 2), np.uint8), modality="fluorescence"))


def test_the_preview_marks_what_is_above_the_threshold():
    haematoxylin, dab = amounts()
    section = Section.alone(Slide.from_array(OTHER_LAB.mix(haematoxylin, dab), keep_artefacts=True))
    marked = (section_rendering(section, "positive").overview()[..., :3] == POSITIVE_COLOUR).all(axis=2)
    assert marked[dab > DAB_THRESHOLD + 0.03].all() and not marked[dab < DAB_THRESHOLD - 0.03].any()


def stripe(index, count=4):
    values = np.full((8, 8 * count), -1, np.float32)
    values[:, 8 * index : 8 * index + 8] = 1
    return values


def test_the_predicted_composite_has_the_papers_colours():
    targets = "cancer", "stroma", "lymphocyte", "p53"
    heatmaps = {name: Heatmap(name, stripe(index)) for index, name in enumerate(targets)}
    pixels = composites.predicted_composite(heatmaps, "p53").overview()[4, 4::8, :3]
    assert pixels.argmax(axis=1).tolist() == [0, 1, 1, 2]


def test_markers_get_a_colour_each_up_to_a_limit():
    heatmaps = [Heatmap(f"marker {index}", stripe(index, 7)) for index in range(7)]
    shown = composites.marker_channels(heatmaps[:3])
    assert [tuple(each) for each in shown.overview()[4, 4:32:8, :3]] == [*shown.legend.values(), (0, 0, 0)]
    with pytest.raises(CfmError, match="At most 6"):
        composites.marker_channels(heatmaps)


def test_cytokeratin_turns_the_measured_nuclei_red():
    nuclei, marker, keratin = np.zeros((3, 120, 240))
    nuclei[:] = 0.06
    nuclei[50:70, 40:60] = nuclei[50:70, 180:200] = 0.6
    marker[90:110, 100:140] = 0.8
    keratin[30:90, 20:80] = 0.6
    keratin[50:70, 40:60] = 0.3
    nuclei[:10] = 0
    ihc, cytokeratin = (
        Section.alone(all_tissue(Slide.from_array(Stains().mix(nuclei, dab)))) for dab in (marker, keratin)
    )
    spots = [60, 60, 100], [50, 190, 120]
    with_keratin = composites.measured_composite(ihc, cytokeratin)
    assert with_keratin.overview()[*spots, :3].argmax(axis=1).tolist() == [0, 1, 2]
    assert composites.measured_composite(ihc).overview()[*spots, :3].argmax(axis=1).tolist() == [1, 1, 2]
    part = Window(40, 70, 100, 150)
    assert np.array_equal(with_keratin.read(part), with_keratin.overview()[part.slices])
