import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_cfm.base.errors import CfmError
from napari_cfm.base.table_writing import write_rows
from napari_cfm.cohort.patients import group_by_patient
from napari_cfm.cohort.tables import feature_table
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.project.reading import read_cases
from tests.cohort.synthetic import cases_of, write

A, B, C = "TCGA-A7-A0DB", "TCGA-A8-A06N", "TCGA-AC-A2BK"


def joined(path, *patients):
    """{feature: its values as text, for the matched patients in order}."""
    cases = cases_of(*(patients or (A, B, C)))
    table = read_feature_table(path, cases)
    table = table.by_patient(table.match(list(group_by_patient(cases))))
    return {name: table.feature(name).texts() for name in table.names}


LAYOUTS = {
    "xena.tsv.gz": [f"sample,{A}-01,{B}-01", "ESR1,1.5,2.5", "TP53,NA,4"],
    "cbioportal.txt": [f"Hugo_Symbol,Entrez_Gene_Id,{A}-01,{B}-01", "ESR1,2099,1.5,2.5", "TP53,7157,,4"],
    "firehose_gistic.txt": [
        f"Gene Symbol,Locus ID,Cytoband,{A}-01A-11D,{B}-01A-11D",
        "ESR1,2099,6q25,1.5,2.5",
        "TP53,7157,17p13,NaN,4",
    ],
    "firehose_rsem.txt": [
        f"Hybridization REF,{A}-01A,{A}-01A,{B}-01A,{B}-01A",
        "gene_id,raw_count,scaled_estimate,raw_count,scaled_estimate",
        "ESR1,900,1.5,800,2.5",
        "TP53,0,NA,700,4",
    ],
    "firehose_methylation.txt": [
        f"Hybridization REF,{A}-01A,{A}-01A,{A}-01A,{B}-01A,{B}-01A,{B}-01A",
        "Composite Element REF,Beta_value,Gene_Symbol,Chromosome,Beta_value,Gene_Symbol,Chromosome",
        "ESR1,1.5,X1,6,2.5,X1,6",
        "TP53,NA,X2,17,4,X2,17",
    ],
    "firehose_picked.txt": [
        f"Hybridization REF,{A.lower()},{B.lower()}",
        "Composite Element REF,value,value",
        "ESR1,1.5,2.5",
        "TP53,NA,4",
    ],
    "cbioportal_clinical.txt": [
        "#Patient Identifier,Receptor,Protein",
        "#Identifier,About it,About it",
        "#STRING,NUMBER,NUMBER",
        "#1,1,1",
        "PATIENT_ID,ESR1,TP53",
        f"{A},1.5,[Not Available]",
        f"{B},2.5,4",
    ],
    "gdc_biotab.txt": [
        "bcr_patient_uuid,bcr_patient_barcode,ESR1,TP53",
        "bcr_patient_uuid,bcr_patient_barcode,esr1_level,tp53_level",
        "CDE_ID:,CDE_ID:2673794,CDE_ID:,CDE_ID:5",
        f"17ba,{A},1.5,[Not Evaluated]",
        f"3afa,{B},2.5,4",
    ],
    "gdc_clinical.tsv": [
        "case_id,case_submitter_id,ESR1,TP53",
        f"17ba,{A},1.5,'--",
        f"17ba,{A},1.5,'--",
        f"3afa,{B},2.5,4",
    ],
    "from_r.csv": ['"ESR1","TP53"', '"tcga.a7.a0db",1.5,NA', '"tcga.a8.a06n",2.5,4'],
    "from_pandas.csv": [f",gene,{A},{B}", "0,ESR1,1.5,2.5", "1,TP53,,4"],
    "semicolons.csv": ["Messwerte 2024", "", "Patient;ESR1;TP53", f"{A};1,5;", f"{B};2,5;4"],
    "reordered.tsv": [f"{B},{A},Hugo_Symbol", "2.5,1.5,ESR1", "4,NA,TP53"],
    "wide_digits.csv": ["patient,ESR1,TP53", "Tcga A7 A0Db,１．５,", f"{B},2.5,4"],
    "long.csv": ["sample,gene,value", f"{A},ESR1,1.5", f"{B},ESR1,2.5", f"{B},TP53,4"],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_values(tmp_path, name):
    path = write(tmp_path / name, *LAYOUTS[name])
    assert joined(path) == {"ESR1": ["1.5", "2.5"], "TP53": ["", "4"]}
    assert read_feature_table(path).names == ["ESR1", "TP53"]


def test_firehose_merged_clinical_has_its_ids_in_a_row(tmp_path):
    lines = (
        "admin.batch_number,47.1,56.2",
        "patient.age,50,60",
        f"patient.bcr_patient_barcode,{B.lower()},{A.lower()}",
    )
    assert joined(write(tmp_path / "merged.txt", *lines))["patient.age"] == ["60", "50"]


@given(
    st.lists(
        st.lists(st.none() | st.floats(-1e6, 1e6, width=32), min_size=4, max_size=4), min_size=1, max_size=5
    ),
    st.sampled_from(["t.csv", "t.tsv", "t.xlsx"]),
    st.booleans(),
)
def test_a_table_is_the_same_either_way_round(tmp_path_factory, rows, name, across):
    rows = [[1.25, 2, 3, 4], *rows]
    patients, names = ["007", "7", "NA", "b"], [f"f{index}" for index in range(len(rows))]
    grid = [["x", *patients], *([own, *row] for own, row in zip(names, rows, strict=True))]
    grid = grid if across else list(zip(*grid, strict=True))
    path = tmp_path_factory.mktemp("table") / name
    write_rows(path, grid[0], grid[1:])
    table = read_feature_table(path, cases_of(*patients))
    assert (table.names, table.samples) == (names, patients)
    np.testing.assert_array_equal(table.values, np.array(rows, np.float32))


@pytest.mark.parametrize("names", [["gene"], ["marker", "level"], ["gene", "start"]])
def test_features_may_have_the_names_of_other_layouts_columns(tmp_path, names):
    rows = (",".join([patient, *[value] * len(names)]) for patient, value in (("a", "1.5"), ("b", "2")))
    path = write(tmp_path / "t.csv", ",".join(["patient", *names]), *rows)
    assert joined(path, "a", "b") == {name: ["1.5", "2"] for name in names}


def test_ages_are_not_taken_for_numeric_ids(tmp_path):
    path = write(tmp_path / "t.csv", "code,score", "1,3", "2,1", "9,2")
    assert joined(path, "1", "2", "3") == {"score": ["3", "1"]}


def test_mutation_lists_count_only_changes_of_the_protein(tmp_path):
    path = write(
        tmp_path / "m.maf",
        "#version gdc-1.0.0",
        "Hugo_Symbol,Start_Position,Variant_Classification,Tumor_Sample_Barcode",
        f"TP53,1,Missense_Mutation,{A}-01A-11D",
        f"CDH1,2,splice_region_variant;stop_gained,{A}-01B-11D",
        f"TP53,3,Silent,{B}-01A-11D",
        f"GATA3,4,3'UTR,{B}-01A-11D",
    )
    assert joined(path) == {"CDH1": ["1", "0"], "TP53": ["1", "0"]}  # the third patient was not sequenced


def test_sequenced_samples_without_mutations_are_wild_type(tmp_path):
    lines = (
        f"#sequenced_samples: {A}-01 {C}-01",
        "Hugo_Symbol,Consequence,Tumor_Sample_Barcode",
        f"TP53,stop_gained,{A}-01",
    )
    assert joined(write(tmp_path / "data_mutations.txt", *lines)) == {"TP53": ["1", "0"]}


def test_a_matrix_of_zeros_and_ones(tmp_path):
    path = write(tmp_path / "m.tsv", f"gene,{A},{B},{C}", "TP53,0,1,1")
    assert joined(path) == {"TP53": ["0", "1", "1"]}
    assert read_feature_table(path).choices("TP53") == ["0", "1"]


GDC_FILES = {
    "counts": [
        "# gene-model: GENCODE v36",
        "gene_id,gene_name,gene_type,unstranded,tpm_unstranded",
        "N_unmapped,,,99,",
        "F,ESR1,coding,7,{}",
        "G,TP53,coding,8,9",
    ],
    "betas": ["F,{}", "G,9"],
    "protein": ["AGID,peptide_target,protein_expression", "AGID1,F,{}", "AGID2,G,9"],
}


@pytest.mark.parametrize("kind", GDC_FILES)
def test_a_gdc_download_is_read_through_its_sample_sheet(tmp_path, kind):
    entries = [("u1", "P1", "Tumor", 1.5), ("u2", "P1", "Normal", 50), ("u3", "P2", "Tumor", 2.5)]
    for own, _, _, value in entries:
        write(tmp_path / "gdc_download_1" / own / "f.tsv", *(line.format(value) for line in GDC_FILES[kind]))
    rows = (f"{own},f.tsv,{case},{case}-{own},{tissue}" for own, case, tissue, _ in entries)
    sheet = write(tmp_path / "gdc_sample_sheet.tsv", "File ID,File Name,Case ID,Sample ID,Tissue Type", *rows)
    assert joined(sheet, "P1", "P2") == {"F": ["1.5", "2.5"], "G": ["9", "9"]}
    (tmp_path / "gdc_download_1" / "u3" / "f.tsv").unlink()
    with pytest.raises(CfmError, match="Unpack the download"):
        read_feature_table(sheet)


def test_text_among_numbers_and_numbers_among_text(tmp_path):
    path = write(
        tmp_path / "t.csv",
        "patient,level,HER2,ER,share,necrosis,level",
        "a,1.5,0,+,10%,None,1",
        "b,2,0,-,20%,Focal,1",
        "c,<0.1,0,+,5%,focal.,1",
        "d,3,3+,unknown,,Focal,1",
    )
    assert joined(path, *"abcd") == {
        "level": ["1.5", "2", "", "3"],
        "HER2": ["0", "0", "0", "3+"],
        "ER": ["+", "-", "+", ""],
        "share": ["10", "20", "5", ""],
        "necrosis": ["None", "Focal", "Focal", "Focal"],
        "level (2)": ["1"] * 4,
    }
    assert "'<0.1' in level" in read_feature_table(path).summary()


def test_hormone_receptor_status_is_added(tmp_path):
    rows = "a,Positive,", "b,Negative,Positive", "c,Negative,Negative", "d,Negative,Indeterminate"
    values = joined(write(tmp_path / "t.csv", "patient,ER Status By IHC,PR status by ihc", *rows), *"abcd")
    assert values["HR status (ER or PR)"] == ["Positive", "Positive", "Negative", ""]


def test_features_are_found_by_part_of_their_name(tmp_path):
    table = read_feature_table(
        write(tmp_path / "t.tsv", f"gene,{A}", "CDH1|E-Cadherin,1", "AKT1|Akt,2", "AKT1|Akt_pS473,3")
    )
    assert [table.row_of(name) for name in ("e-cadherin", "CDH1", "Akt")] == [0, 0, 1]
    with pytest.raises(CfmError, match="fits several"):
        table.row_of("AKT1")
    with pytest.raises(CfmError, match=r"no feature 'Cadherin'.*CDH1\|E-Cadherin"):
        table.row_of("Cadherin")


@pytest.mark.parametrize(
    "lines", [[""], ["patient,x"], ["patient", "a"], ["patient,sample", "a,b"], ["sample,gene,effect"]]
)
def test_a_table_without_values_is_refused(tmp_path, lines):
    with pytest.raises(CfmError, match=r"t\.csv"):
        read_feature_table(write(tmp_path / "t.csv", *lines))


def test_a_table_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(feature_table, "MAX_VALUES", 3)
    with pytest.raises(CfmError, match="over 3 values"):
        read_feature_table(write(tmp_path / "t.tsv", *LAYOUTS["cbioportal.txt"]))


@pytest.mark.parametrize(
    ("name", "patients", "feature", "value"),
    [
        ("protein_cbioportal.txt", 54, "YWHAE|14-3-3_epsilon", None),
        ("cnv_gistic2.tsv.gz", 82, "ACAP3", "-0.246"),
        ("rna_pam50.tsv", 83, "ACTR3B", "2.815"),
        ("methylation_chr17.csv.gz", 33, "cg00031162", "0.6436"),
        ("mutations_xena.tsv.gz", 64, "TP53", None),
        ("clinical_gdc_biotab.txt", 83, "er_status_by_ihc", "Negative"),
        ("clinical_cbioportal.tsv", 82, "Diagnosis Age", "62"),
        ("grade.csv", 83, "Grade", "2"),
        ("survival_cdr.xlsx", 83, "age_at_initial_pathologic_diagnosis", "62"),
    ],
)
def test_the_reference_tables_load_unedited(reference_data, name, patients, feature, value):
    cases = read_cases(reference_data / "breast" / "manifest.csv", need_points=False)
    table = read_feature_table(reference_data / "tables" / name, cases)
    table = table.by_patient(table.match(list(group_by_patient(cases))))
    assert len(table.samples) == patients
    assert feature in table.names
    assert value is None or table.feature(feature).texts()[table.samples.index("TCGA-A7-A0DA")] == value
