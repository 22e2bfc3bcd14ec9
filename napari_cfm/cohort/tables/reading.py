"""Reading molecular and clinical tables as their providers hand them out."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.tables import read_table
from napari_cfm.cohort.patients import PatientIndex, group_by_patient
from napari_cfm.cohort.tables import columns, gdc
from napari_cfm.cohort.tables.feature_table import FeatureTable
from napari_cfm.cohort.tables.matrices import is_long, read_long, read_matrix
from napari_cfm.cohort.tables.mutations import is_mutation_list, read_mutations
from napari_cfm.cohort.targets import with_hormone_receptor_status
from napari_cfm.project.cases import Case

_VALUE = ("value", "expression", "level", "measurement", "betavalue")


def read_feature_table(
    path: Path | str, cases: Iterable[Case] = (), progress: Progress = silent
) -> FeatureTable:
    """Protein, RNA, copy number, methylation, mutations or clinical data, either way round.

    Give `cases` where they are known: their patients' ids show which way round the table is.
    """
    table = read_table(path)
    index = PatientIndex(group_by_patient(list(cases)))
    sample, feature, value = (
        columns.find(table.header, names)
        for names in (columns.SAMPLE + columns.PATIENT, columns.GENE + columns.FEATURE, _VALUE)
    )
    if gdc.is_sample_sheet(table):
        features = gdc.read_download(table, index, progress)
    elif sample is not None and feature is not None and value is not None and is_long(table, sample, feature):
        features = read_long(table, sample, feature, value, index)
    elif is_mutation_list(table):
        features = read_mutations(table.path, [table], index, progress)
    else:
        features = with_hormone_receptor_status(read_matrix(table, index, progress))
    return replace(features, notes=table.notes + table.number_notes() + features.notes)
