"""Spots as AnnData, Space Ranger and spreadsheets leave them, where a careless reading gives wrong values."""

import shutil

import h5py
import numpy as np
import pytest

from napari_cfm.base.errors import CfmError
from napari_cfm.base.table_writing import write_rows
from napari_cfm.spots.formats.h5ad import read_h5ad
from napari_cfm.spots.formats.pooled import SeveralSections
from napari_cfm.spots.reading import read_spots
from napari_cfm.spots.sections import read_measured_cases
from tests.slides.files import all_tissue
from tests.spots.synthetic import GENES, write_section
from tests.spots.test_reading import BARCODES, COUNTS, POSITIONS, TISSUE, visium_hdf5, visium_matrix

N = len(COUNTS)
XY = POSITIONS[:, ::-1]


@pytest.fixture(scope="module")
def slide():
    return all_tissue(TISSUE.slide())


@pytest.fixture(scope="module")
def visium_slide(slide):
    return all_tissue(slide.with_options(mpp=2.5))


def write_h5ad(path, more=None):
    arrays = {"X": COUNTS, "obsm/spatial": XY, "var/_index": GENES} | (more or {})
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
            if name.endswith("/_index"):
                file[name].parent.attrs["_index"] = "_index"
    return path


def two_sections(path, column, more=None):
    named = {f"obs/{column}/categories": ["A", "B"], f"obs/{column}/codes": [0] * N + [1] * N}
    both = {"X": np.vstack([COUNTS + 1, COUNTS]), "obsm/spatial": np.vstack([XY + 20, XY])}
    return write_h5ad(path, both | named | (more or {}))


def are_right(spots):
    return (spots.names, spots.positions.tolist()) == (GENES, POSITIONS.tolist()) and np.array_equal(
        spots.values.toarray(), COUNTS
    )


_BASES = ["".join("ACGT"[at >> 2 * place & 3] for place in range(16)) for at in range(N)]


@pytest.mark.parametrize(
    ("column", "more"),
    [
        *((name, {}) for name in ("sample", "sample_id", "orig.ident", "Sample Name", "library_id")),
        ("donor", {"obs/_index": [f"{each}-{run}" for run in (1, 2) for each in _BASES]}),
        (
            "tissue",
            {f"uns/spatial/{name}/scalefactors/spot_diameter_fullres": ord(name) - 46 for name in "AB"},
        ),
    ],
)
def test_one_of_several_sections_has_to_be_chosen(tmp_path, slide, column, more):
    path = two_sections(tmp_path / "a.h5ad", column, more)
    for wanted in ("", "C"):
        with pytest.raises(SeveralSections, match=rf"2 sections under {column} \(A, B\).*--section"):
            read_spots(path, slide, section=wanted)
    spots = read_spots(path, slide, section="b")
    assert are_right(spots) and spots.diameter_px == 20 and "spots of B" in spots.notes[0]
    assert len(read_h5ad(path, slide.shape, "all")) == 2 * N


def test_the_section_is_named_in_the_command_or_the_manifest(cli, tmp_path):
    image, path = write_section(tmp_path, 0)[0], two_sections(tmp_path / "a.h5ad", "sample")
    write_rows(tmp_path / "m.csv", ["image", "spots", "section"], [[image.name, path.name, "B"]])
    assert "spots of B" in read_measured_cases(tmp_path / "m.csv")[0].measure().notes[0]
    cli("heatmap", image, "--out", tmp_path)
    check = "check", min(tmp_path.glob("*.cancer.ome.tif")), image, "--spots", path, "--gene", "MARK"
    assert "2 sections" in cli(*check).stderr and "spots of B" in cli(*check, "--section", "B").stderr


SCALED, LOGS = (COUNTS - COUNTS.mean(axis=0)) / (COUNTS.std(axis=0) + 1), np.log1p(COUNTS)


@pytest.mark.parametrize(
    "more",
    [
        {"X": SCALED, "layers/counts": COUNTS},
        {"X": LOGS, "layers/counts": COUNTS, "raw/X": LOGS, "raw/var/_index": GENES},
        {"X": SCALED[:, :5], "var/_index": GENES[:5], "raw/X": COUNTS, "raw/var/_index": GENES},
        {
            "X": np.column_stack([COUNTS[:, 0] + 900, COUNTS]),
            "var/_index": ["CD3", *GENES],
            "var/feature_types/categories": ["Antibody Capture", "Gene Expression"],
            "var/feature_types/codes": [0] + [1] * len(GENES),
        },
    ],
    ids=["layer", "layer and raw", "raw", "antibodies"],
)
def test_an_h5ad_gives_the_genes_as_they_were_measured(tmp_path, slide, more):
    spots = read_spots(write_h5ad(tmp_path / "a.h5ad", more), slide)
    assert are_right(spots) and len(spots.notes) == 1


def test_scaled_values_alone_are_called_so_and_a_gene_without_a_symbol_keeps_its_number(tmp_path, slide):
    symbols = {"var/symbol/categories": GENES[1:], "var/symbol/codes": np.arange(len(GENES)) - 1}
    more = {"X": SCALED, "var/_index": [f"ENSG{at}" for at in range(len(GENES))], **symbols}
    spots = read_spots(write_h5ad(tmp_path / "a.h5ad", more), slide)
    assert spots.names == ["ENSG0", *GENES[1:]] and "scaled" in spots.notes[0]


@pytest.mark.parametrize(
    ("name", "shape", "kind"),
    [
        ("obs/batch/codes", (2 * 10**10,), "i1"),
        ("obs/in_tissue", (N, 10**9), "i1"),
        ("var/symbol", (10**5,), "S1000000"),
        ("raw/X", (N, 10**10), "f4"),
        ("uns/spatial/a/scalefactors/spot_diameter_fullres", (10**10,), "f8"),
    ],
)
def test_what_would_not_fit_in_memory_is_refused_by_its_size(tmp_path, slide, name, shape, kind):
    more = {"obs/batch/categories": ["A"]} if "batch" in name else {}
    with h5py.File(write_h5ad(tmp_path / "a.h5ad", more), "r+") as file:
        file.create_dataset(name, shape, kind, chunks=(1,) * len(shape))
    with pytest.raises(CfmError, match="at most"):
        read_spots(tmp_path / "a.h5ad", slide)


def test_in_space_rangers_folder_the_chosen_file_is_read(tmp_path, visium_slide):
    filtered = visium_hdf5(tmp_path)[0]
    own = write_h5ad(tmp_path / "filtered_feature_bc_matrix.h5ad", {"X": COUNTS * 2})
    with h5py.File(raw := shutil.copy(filtered, tmp_path / "raw_feature_bc_matrix.h5"), "r+") as file:
        file["matrix/data"][:] *= 3
    totals = [read_spots(each, visium_slide).values.sum() for each in (tmp_path, own, raw)]
    assert totals == [COUNTS.sum() * factor for factor in (1, 2, 3)]


@pytest.mark.parametrize("write", [visium_hdf5, visium_matrix])
def test_a_macs_files_and_a_title_change_nothing(tmp_path, visium_slide, write):
    write(tmp_path)
    table = min(tmp_path.glob("spatial/tissue_positions*"))
    table.write_text("Run 4,,,,,\n" + table.read_text())
    for path in list(tmp_path.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\x16\7" + bytes(80))
    assert are_right(read_spots(tmp_path, visium_slide))


def spot_rows(scale=1):
    return [
        [name, *xy, *own]
        for name, xy, own in zip(BARCODES, (XY * scale).tolist(), COUNTS.tolist(), strict=True)
    ]


@pytest.mark.parametrize("units_first", [False, True])
def test_titles_units_and_totals_around_spots_are_no_spots_and_no_genes(tmp_path, slide, units_first):
    top = [["barcode", "x", "y", *GENES, "Everything"], ["", "µm", "µm", *["counts"] * (len(GENES) + 1)]]
    rows = [[*row, sum(row[3:])] for row in spot_rows(slide.mpp)]
    total = ["Total", "", "", *COUNTS.sum(axis=0).tolist(), COUNTS.sum()]
    write_rows(tmp_path / "a.csv", ["Section 4"], [*(top[::-1] if units_first else top), *rows, total])
    spots = read_spots(tmp_path / "a.csv", slide)
    assert are_right(spots) and all(name in " ".join(spots.notes) for name in ("Total", "Everything"))


@pytest.mark.parametrize("is_across", [False, True])
def test_counts_lose_their_totals_and_a_repeated_spot_is_named(tmp_path, slide, is_across):
    def read(rows):
        rows = list(zip(*rows, strict=True)) if is_across else [["", *["counts"] * (len(GENES) + 1)], *rows]
        write_rows(tmp_path / "c.csv", ["Counts of section 4"], rows)
        return read_spots(tmp_path / "p.csv", slide, tmp_path / "c.csv")

    write_rows(tmp_path / "p.csv", ["barcode", "x", "y"], [row[:3] for row in spot_rows()])
    rows = [["barcode", *GENES, "Total"], *([row[0], *row[3:], 9999] for row in spot_rows())]
    spots = read([*rows, ["Sum", *rows[1][1:]]])
    assert are_right(spots) and all(name in " ".join(spots.notes) for name in ("Total", "Sum"))
    with pytest.raises(CfmError, match=rf"more than once \({BARCODES[2]}\)"):
        read([*rows, rows[3]])


def test_a_table_of_two_sections_is_not_pooled(tmp_path, slide):
    rows = [[number, *row] for number in (1, 2) for row in spot_rows(number / 2)]
    write_rows(tmp_path / "a.csv", ["section", "barcode", "x", "y", *GENES], rows)
    with pytest.raises(SeveralSections):
        read_spots(tmp_path / "a.csv", slide)
    assert are_right(read_spots(tmp_path / "a.csv", slide, section="2"))
