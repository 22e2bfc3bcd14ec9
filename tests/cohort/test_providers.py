"""Tables as the GDC, cBioPortal and Xena write them, where a careless reading gives a wrong value."""

import pytest

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.patients import group_by_patient, left_out_images
from napari_cfm.cohort.tables.follow_up import follow_up
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.project.cases import Case
from napari_cfm.project.manifest import read_manifest
from tests.cohort.synthetic import cases_of, write
from tests.cohort.test_tables import joined

SHEET = "File ID,File Name,Data Type,Case ID,Sample ID,Tissue Type"
MAF = "Hugo_Symbol,Variant_Classification,Tumor_Sample_Barcode,Mutation_Status"


def test_slides_of_normal_tissue_and_of_a_metastasis_are_left_out_and_named(tmp_path):
    names = ["0001-01A", "0001-11A", "0001-06A", "0002-11A", "0003-06A"]
    cases = [Case(image=tmp_path / f"TCGA-ZZ-{name}-01-TS1.svs") for name in names]
    assert group_by_patient(cases) == {"TCGA-ZZ-0001": cases[:1], "TCGA-ZZ-0003": cases[4:]}
    assert sum("normal tissue" in each for each in left_out_images(cases)) == 2


@pytest.mark.parametrize(
    ("column", "later", "primary"),
    [
        ("SAMPLE_TYPE", "Metastasis", "Primary"),
        ("sample_type.samples", "Recurrent Tumor", "Primary Tumor"),
        ("diagnoses.diagnosis_is_primary_disease", "false", "true"),
        ("diagnoses.classification_of_tumor", "Prior primary", "primary"),
    ],
)
def test_the_primary_tumours_row_stands_for_the_patient(tmp_path, column, later, primary):
    path = write(
        tmp_path / "t.tsv", f"patient,{column},v", f"A,{later},40.5", f"A,{primary},2.5", f"B,{later},7.5"
    )
    assert joined(path, "A", "B")["v"] == ["2.5", "7.5"]
    assert "later tumour: 1, such as B" in read_feature_table(path).match(["A", "B"]).summary()


def test_isoforms_are_summed_and_one_that_is_not_listed_is_zero(tmp_path):
    header = "miRNA_ID,isoform_coords,reads_per_million_miRNA_mapped"
    write(tmp_path / "1" / "a.txt", header, "mir-1,x,10.5", "mir-1,y,2")
    write(tmp_path / "2" / "b.txt", header, "mir-2,x,3.5", "mir-1,y,1.5")
    sheet = write(tmp_path / "s.tsv", SHEET, "1,a.txt,Isoform,A,A-1,Tumor", "2,b.txt,Isoform,B,B-1,Tumor")
    assert joined(sheet, "A", "B") == {"mir-1": ["12.5", "1.5"], "mir-2": ["0", "3.5"]}


def test_the_sheet_names_the_patients_of_aliquots_and_says_who_was_sequenced(tmp_path):
    write(tmp_path / "1" / "a.maf", MAF, "TP53,Missense_Mutation,CPT0001,Somatic")
    write(tmp_path / "2" / "b.maf", MAF)
    sheet = write(tmp_path / "s.tsv", SHEET, "1,a.maf,Mutation,A,A-1,Tumor", "2,b.maf,Mutation,B,B-1,Tumor")
    assert joined(sheet, "A", "B", "C") == {"TP53": ["1", "0"]}


def test_a_row_that_denies_its_mutation_counts_as_none(tmp_path):
    statuses = {"A": "Somatic", "B": "Wildtype", "C": "None", "D": "LOH", "E": ""}
    path = write(
        tmp_path / "m.txt", MAF, *(f"TP53,Missense_Mutation,{who},{each}" for who, each in statuses.items())
    )
    assert joined(path, *statuses) == {"TP53": ["1", "0", "0", "0", "1"]}


def outcome(tmp_path, header, *rows, **columns):
    path = write(tmp_path / "t.tsv", f"patient,{header}", *(f"P{at},{row}" for at, row in enumerate(rows)))
    return follow_up(read_feature_table(path, cases_of("P0", "P1")), **columns)


@pytest.mark.parametrize(
    ("event", "censored"),
    [
        ("Progressed", "Progression-free"),
        ("Event", "No event"),
        ("1:Recurred/Progressed", "0:DiseaseFree"),
        ("1:DEAD WITH TUMOR", "0:ALIVE OR DEAD TUMOR FREE"),
        ("Died of disease", "Alive with disease"),
        ("Relapse", "Relapse free"),
    ],
)
def test_words_for_an_outcome(tmp_path, event, censored):
    found = outcome(tmp_path, "months,status", f"5,{event}", f"9,{censored}")
    assert found.died.tolist() == [True, False] and f"An event is: {event}." in found.source


@pytest.mark.parametrize("word", ["Eventually", "Death unknown", "1:Censored", "Progression?no", "2"])
def test_a_word_that_is_not_known_is_refused(tmp_path, word):
    with pytest.raises(CfmError, match="status holds"):
        outcome(tmp_path, "months,status", f"5,{word}", "9,Alive")


def test_an_endpoints_columns_go_together(tmp_path):
    table = "OS,OS.time,PFI,PFI.time,DSS", "0,3000,1,300,0", "0,3000,0,600,0"
    assert "from PFI.time" in outcome(tmp_path, *table, event_column="PFI").source
    assert "status from PFI" in outcome(tmp_path, *table, time_column="PFI.time").source
    with pytest.raises(CfmError, match="no column goes with DSS"):
        outcome(tmp_path, *table, event_column="DSS")


def test_xenas_names_for_the_gdcs_columns(tmp_path):
    header = "vital_status.demographic,days_to_death.demographic,days_to_last_follow_up.diagnoses"
    assert outcome(tmp_path, header, "Dead,365.25,", "Alive,,730.5").months.tolist() == pytest.approx(
        [12, 24]
    )
    assert outcome(tmp_path, header, "Dead,365.25,", "Alive,,730.5").source.endswith("An event is: Dead.")


@pytest.mark.parametrize("row", ["b.png,B,#DIV/0!", "b.png,#N/A,0.5", "Total,,"])
def test_a_spreadsheets_error_or_total_in_a_manifest_is_named_with_its_line(tmp_path, row):
    with pytest.raises(CfmError, match="line 3"):
        read_manifest(write(tmp_path / "m.csv", "image,patient,mpp", "a.png,A,0.5", row))
