import gzip
import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy import io, sparse

from napari_cfm.base.errors import CfmError
from napari_cfm.base.table_writing import write_rows
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.reading import placed, read_spots
from napari_cfm.spots.spots import genes_in
from tests.slides.files import all_tissue
from tests.spots.synthetic import GENES, section, write_section

TISSUE, POSITIONS, COUNTS = section(0)
BARCODES = [f"AC{at}-1" for at in range(len(POSITIONS))]


@pytest.fixture(scope="module")
def slide():
    return all_tissue(TISSUE.slide())


def plain(folder):
    return write_section(folder, 0)[1], None


def array(folder):
    grid = (POSITIONS[:, ::-1] // 40 + 1).tolist()
    rows = [
        [*place, *place, column, row, 1]
        for place, (row, column) in zip(grid, POSITIONS.tolist(), strict=True)
    ]
    header = ["x", "y", "new_x", "new_y", "pixel_x", "pixel_y", "selected"]
    write_rows(folder / "A_selection.tsv", header, [*rows, [99, 99, 99, 99, 0, 0, 0]])
    write_rows(
        folder / "A.tsv",
        ["", *GENES],
        [[f"{x}x{y}", *own] for (x, y), own in zip(grid, COUNTS.tolist(), strict=True)][::-1],
    )
    return folder / "A_selection.tsv", None


def genes_in_rows(folder):
    rows = [[name, *place[::-1]] for name, place in zip(BARCODES, (POSITIONS / 2).tolist(), strict=True)]
    write_rows(folder / "p.csv", ["Barcode", "X (µm)", "Y (µm)"], rows)
    write_rows(
        folder / "c.csv",
        ["gene", *BARCODES],
        [[gene, *own] for gene, own in zip(GENES, COUNTS.T.tolist(), strict=True)],
    )
    return folder / "p.csv", folder / "c.csv"


def with_remarks(folder):
    """The barcodes are not the first column, and the last is empty."""
    rows = [["seen", *own, name, ""] for name, own in zip(BARCODES, COUNTS.tolist(), strict=True)]
    write_rows(folder / "r.csv", ["remark", *GENES, "barcode", ""], rows)
    return genes_in_rows(folder)[0], folder / "r.csv"


def test_a_gap_among_the_counts_stays_a_gap(tmp_path, slide):
    positions, counts = genes_in_rows(tmp_path)
    counts.write_text(re.sub(r"MARK,\d+", "MARK,n/a", counts.read_text("utf-8")), "utf-8")
    spots = read_spots(positions, slide, counts)
    assert spots.are_counts and np.argwhere(np.isnan(spots.levels(GENES))).tolist() == [[0, 0]]


def space_ranger(folder, name, header):
    (folder / "spatial").mkdir()
    rows = [
        f"{barcode},1,0,0,{row},{column}" for barcode, (row, column) in zip(BARCODES, POSITIONS, strict=True)
    ]
    (folder / "spatial" / name).write_text("\n".join([*header, *rows, "OFF-1,0,0,0,5,5"]))
    (folder / "spatial" / "scalefactors_json.json").write_text(json.dumps({"spot_diameter_fullres": 20}))


def compressed(group, matrix):
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(matrix, name)


def visium_hdf5(folder):
    header = "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres"
    space_ranger(folder, "tissue_positions.csv", [header])
    with h5py.File(folder / "filtered_feature_bc_matrix.h5", "w") as file:
        compressed(file.create_group("matrix"), sparse.csc_array(np.vstack([COUNTS.T, COUNTS[:, 0] + 900])))
        file["matrix/barcodes"], file["matrix/features/name"] = (
            np.bytes_(BARCODES),
            np.bytes_([*GENES, "CD3"]),
        )
        file["matrix/features/feature_type"] = np.bytes_(
            ["Gene Expression"] * len(GENES) + ["Antibody Capture"]
        )
    return folder / "filtered_feature_bc_matrix.h5", None


def visium_matrix(folder):
    space_ranger(folder, "tissue_positions_list.csv", [])
    (inner := folder / "filtered_feature_bc_matrix").mkdir()
    for name, lines in (
        ("barcodes", BARCODES),
        ("features", [f"E\t{gene}\tGene Expression" for gene in GENES]),
    ):
        (inner / f"{name}.tsv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    with gzip.open(inner / "matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_array(COUNTS.T))
    return folder, None


def h5ad(folder):
    with h5py.File(folder / "a.h5ad", "w") as file:
        compressed(file.create_group("X"), sparse.csc_array(COUNTS))
        file["X"].attrs["encoding-type"], file["var/symbol"], file["obsm/spatial"] = (
            "csc_matrix",
            GENES,
            POSITIONS[:, ::-1],
        )
        file["var"].attrs["_index"], file["uns/spatial/one/scalefactors/spot_diameter_fullres"] = (
            "symbol",
            20.0,
        )
    return folder / "a.h5ad", None


def h5ad_of_an_atlas(folder):
    """One section of several, with Ensembl's numbers, counts in a layer and positions in a table."""
    with h5py.File(h5ad(folder)[0], "r+") as file:
        file.move("X", "layers/counts")
        del file["obsm/spatial"]
        file["obsm/spatial/y"], file["obsm/spatial/x"] = POSITIONS.T
        file["var/id"], file["var"].attrs["_index"] = [f"ENSG{at}" for at in range(len(GENES))], "id"
        file["obs/library_id/categories"], file["obs/library_id/codes"] = (
            ["another", "one"],
            [1] * len(COUNTS),
        )
        file["uns/spatial/another/scalefactors/spot_diameter_fullres"] = 33.0
    return folder / "a.h5ad", None


def test_an_h5ad_of_two_sections_is_refused(tmp_path, slide):
    with h5py.File(h5ad_of_an_atlas(tmp_path)[0], "r+") as file:
        file["obs/library_id/codes"][:50] = 0
    with pytest.raises(CfmError, match="holds 2 sections"):
        read_spots(tmp_path / "a.h5ad", slide)


@pytest.mark.parametrize(
    "write", [plain, array, genes_in_rows, with_remarks, visium_hdf5, visium_matrix, h5ad, h5ad_of_an_atlas]
)
def test_every_layout_gives_the_same_spots(tmp_path, slide, write):
    path, counts = write(tmp_path)
    mpp = {array: 5.0, visium_hdf5: 2.5, visium_matrix: 2.5}.get(write)  # as their kinds of spot ask
    spots = read_spots(path, all_tissue(slide.with_options(mpp=mpp)) if mpp else slide, counts)
    assert (spots.positions.tolist(), spots.names, spots.diameter_px) == (POSITIONS.tolist(), GENES, 20)
    assert spots.levels(GENES) == pytest.approx(
        np.log1p(1e4 * COUNTS / COUNTS.sum(axis=1, keepdims=True)), rel=1e-5
    )


@pytest.mark.parametrize("write", [visium_matrix, h5ad])
def test_spots_land_on_space_rangers_reduced_image(tmp_path, write):
    path, small = write(tmp_path)[0], TISSUE.he()[::2, ::2]
    if write is h5ad:
        with h5py.File(path, "r+") as file:
            file["uns/spatial/one/images/hires"] = small / 255
            file["uns/spatial/one/scalefactors/tissue_hires_scalef"] = 0.5
    else:
        Image.fromarray(small).save(path / "spatial" / "tissue_hires_image.png")
        factors = {"spot_diameter_fullres": 20, "tissue_hires_scalef": 0.5}
        (path / "spatial" / "scalefactors_json.json").write_text(json.dumps(factors))
    spots = read_spots(path, all_tissue(Slide.from_array(small, 5.0)))
    assert spots.positions == pytest.approx(POSITIONS / 2, abs=0.3) and spots.diameter_px == 10
    assert "reduced image" in spots.notes[0]


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (lambda places: places[:, ::-1], "swapped"),
        (lambda places: places * 4, r"scale looks wrong.*0\.2\d times"),
        (lambda places: places / 40, "scale looks wrong"),
        (lambda places: places - 900, "miss the tissue"),
    ],
)
def test_spots_that_do_not_fit_name_the_cause(tmp_path, slide, move, words):
    spots = read_spots(plain(tmp_path)[0], slide)
    with pytest.raises(CfmError, match=words):
        placed(replace(spots, positions=move(spots.positions), stated_diameter_px=None), slide)


def test_a_wrong_pixel_size_an_unknown_gene_and_a_damaged_file_are_named(tmp_path, slide):
    spots = read_spots(array(tmp_path)[0], slide)
    assert "they suggest 5 µm" in spots.notes[0]
    with pytest.raises(CfmError, match="Check the pixel size"):
        placed(replace(spots, positions=spots.positions / 2), all_tissue(slide.with_options(mpp=5.0)))
    with pytest.raises(CfmError, match=r"Give the pixel size \(they suggest 5 µm"):
        placed(spots, all_tissue(Slide.from_array(TISSUE.he(), None)))
    assert genes_in("mark, hla-a", GENES, "") == ["MARK", "HLA-A"]
    with pytest.raises(CfmError, match=r"no gene 'MARC'.*MARK"):
        genes_in("MARC", GENES, "a.csv")
    with pytest.raises(CfmError, match="that protein is ERBB2"):
        genes_in("Her-2", ["ERBB2", "HERC2"], "a.csv")
    with pytest.raises(CfmError, match="values but no positions"):
        read_spots(tmp_path / "A.tsv", slide)
    with h5py.File(h5ad(tmp_path)[0], "r+") as file:
        file["X/indices"][0] = 10**6
    with pytest.raises(CfmError, match="damaged"):
        read_spots(tmp_path / "a.h5ad", slide)


def test_the_real_arrays_fit_their_image_and_not_swapped(reference_data):
    slide = open_slide(reference_data / "spatial" / "C2.jpg", 0.69)
    spots = read_spots(reference_data / "spatial" / "C2_selection.tsv", slide)
    assert len(spots) > 150 and spots.diameter_px * 0.69 == pytest.approx(100, rel=0.1)
    assert not any("scale" in note for note in spots.notes)
    assert any(
        re.search(r"they suggest 0\.6[89]", note) for note in placed(spots, slide.with_options(mpp=0.5)).notes
    )
    with pytest.raises(CfmError, match="swapped"):
        placed(replace(spots, positions=spots.positions[:, ::-1]), slide)
