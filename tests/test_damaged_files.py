"""Valid files, damaged at random: each gives a result or a `CfmError`, in bounded memory."""

import io
import json
import re
import shutil
import tempfile
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from roifile import ImagejRoi

from napari_cfm.annotations.exchange import read_annotations
from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.tables.follow_up import follow_up
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.models.store import load_model
from napari_cfm.project.manifest import read_manifest
from napari_cfm.results.kinds import IHC_SCORE
from napari_cfm.results.study import open_project

TESTS = Path(__file__).parent
RING = [[0, 0], [9, 0], [9, 9], [0, 0]]
ANNOTATIONS = [
    b"x,y,class\n1,2,Tumor\n3.5,4,stroma\n",
    "Object type\tROI\tCentroid X µm\tCentroid Y µm\tArea µm^2\nCell\tPolygon\t1\t2\t30\n".encode(),
    b" ,Area,X,Y\n1,0,2.5,3\n",
    json.dumps(
        [
            {
                "geometry": {"type": shape, "coordinates": corners},
                "properties": {"classification": {"name": "a", "color": [1, 2, 3]}},
            }
            for shape, corners in (("MultiPoint", RING), ("MultiPolygon", [[RING], [RING]]))
        ]
    ).encode(),
    b'<Annotations MicronsPerPixel="0.5"><Annotation LineColor="255"><Regions><Region Type="2"><Vertices>'
    b'<Vertex X="5" Y="6"/><Vertex X="9" Y="9"/></Vertices></Region></Regions></Annotation></Annotations>',
    ImagejRoi.frompoints(RING, name="a").tobytes(),
]
TABLES = [
    b"patient,months,status,ER\nA,5,Dead,Positive\nB,9.5,Alive,Negative\n",
    b"Hugo_Symbol\tTCGA-ZZ-0001-01\tTCGA-ZZ-0002-01\nESR1\t1.5\t2\nTP53\tNA\t4\n",
    b"Hugo_Symbol\tVariant_Classification\tTumor_Sample_Barcode\nTP53\tMissense_Mutation\tA\nTP53\tSilent\tB\n",
    b"patient;feature;value\nA;x;1,5\nA;y;2\nB;x;3\n",
]
ODD = [
    b"",
    b"-1",
    b"1e999",
    b"NaN",
    b"null",
    b"[]",
    b"{}",
    b'"',
    b"\0",
    b"\xff\xfe",
    b"\n",
    b",",
    b"9" * 12,
    b"9" * 400,
]
damages = st.lists(
    st.tuples(st.sampled_from(["word", "byte", "cut"]), st.integers(0, 10**6), st.sampled_from(ODD)),
    min_size=1,
    max_size=3,
)
many = settings(max_examples=120)


def damaged(content, steps):
    for kind, place, odd in steps:
        if kind == "word" and (words := list(re.finditer(rb'"[^"]*"|[\w.]+', content[:20_000]))):
            start, end = words[place % len(words)].span()
        else:
            start = place % (len(content) + 1)
            end = len(content) if kind == "cut" else start + len(odd)
        content = content[:start] + odd + content[end:]
    return content


def survives(read, content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_bytes(content)
        tracemalloc.start()
        try:
            with suppress(CfmError):
                read(path)
            return tracemalloc.get_traced_memory()[1] < 300e6
        finally:
            tracemalloc.stop()


@many
@given(st.sampled_from(ANNOTATIONS), damages)
def test_annotations(content, steps):
    assert survives(lambda path: read_annotations(path, mpp=0.5), damaged(content, steps))


@many
@given(st.sampled_from(TABLES), damages)
def test_tables(content, steps):
    assert survives(lambda path: follow_up(read_feature_table(path)), damaged(content, steps))


@given(damages)
def test_manifests(steps):
    assert survives(
        read_manifest, damaged(b"image,patient,mpp,complete,image_plane\na.png,007,0.5,yes,1\n", steps)
    )


@pytest.mark.parametrize("name", ["models-v1/molecular.cfm", "models-v1/cell.cfm", "models-v2/cell.cfm"])
@given(st.integers(0, 99), damages)
def test_models(name, which, steps):
    with (
        zipfile.ZipFile(TESTS / "models" / name) as source,
        zipfile.ZipFile(result := io.BytesIO(), "w") as archive,
    ):
        chosen = source.namelist()[which % len(source.namelist())] if which % 2 else "header.json"
        for member in source.namelist():
            archive.writestr(
                member, damaged(source.read(member), steps) if member == chosen else source.read(member)
            )
    assert survives(lambda path: load_model(path).card.summary(), result.getvalue())


@pytest.mark.parametrize("name", ["annotations/project-v1", "results/project-v2"])
@given(st.integers(0, 99), damages)
def test_projects(name, which, steps):
    def read(path):
        folder = shutil.copytree(TESTS / name, path.with_name("project"))
        files = sorted(each for each in folder.rglob("*") if each.suffix in (".json", ".jsonl", ".npz"))
        chosen = files[which % len(files)]
        chosen.write_bytes(damaged(chosen.read_bytes(), steps))
        with open_project(folder) as study:
            for image in study.all_results():
                image.found, image.kept(IHC_SCORE), image.rows()

    assert survives(read, b"")
