"""The paper's screen and survival analysis on OCELOT's patients, with PORPOISE's genes and follow-up.

python -m benchmarks.second_cohort

The organ confounds both, so each is analysed by itself. All together are a control, with organs as sites.
"""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import machine, reference_data
from napari_cfm import Case, CfmError
from napari_cfm.cohort.screening import screen_cohort
from napari_cfm.cohort.survival import Protocol, analyse_survival, concordance
from training.public import clone, ocelot

STUDIES = "blca", "hnsc", "kirc", "kirp", "stad", "ucec"
CUT_MONTHS = 24  # few of them were followed for the paper's 60


def patients_values(patients):
    folder = clone("mahmoodlab/PORPOISE", "3390dc40e1") / "datasets_csv_mutsig"
    tables = (pd.read_csv(folder / f"tcga_{name}_all_clean.csv.zip", low_memory=False) for name in STUDIES)
    own = [table[table["case_id"].isin(patients)].drop_duplicates("case_id") for table in tables]
    return pd.concat(own).set_index("case_id").rename_axis("patient")


def analyse(fields, values, folder):
    cases = [
        Case(image=each.tissue_image, patient=each.patient, site=each.organ, options={"mpp": each.tissue_mpp})
        for each in fields.itertuples()
    ]
    genes, follow_up = folder / "genes.csv", folder / "survival.csv"
    values.filter(regex="_(rnaseq|cnv|mut)$").dropna(axis=1, how="all").to_csv(genes)
    died = 1 - values["censorship"].astype(int)
    pd.DataFrame({"OS_MONTHS": values["survival_months"], "OS_STATUS": died}).to_csv(follow_up)
    try:
        screen = screen_cohort(cases, genes)
        frame = screen.frame
        print(f"  {screen.summary()}")
        print(f"  p_paper < 0.05: {(frame['p_paper'] < 0.05).sum()}; least q: {frame['q'].min():.2g}")
    except CfmError as error:
        print(f"  No screen: {str(error).removeprefix(f'{genes}: ')}")
    try:
        found = analyse_survival(cases, follow_up, Protocol(CUT_MONTHS, use_survivors=True))
    except CfmError as error:
        return print(f"  No survival analysis: {str(error).removeprefix(f'{follow_up}: ')}", flush=True)
    print(f"  {found.summary()}")
    organs = fields.groupby("patient")["organ"].first()[found.patients].to_numpy()
    for organ in sorted(set(organs[found.died])):
        own = organs == organ
        within = concordance(found.months[own], found.died[own], found.scores[own])
        print(f"    its concordance within {organ}: {within:.2f} ({found.died[own].sum()} deaths)")


def main():
    print(machine())
    fields = ocelot(reference_data())
    values = patients_values(fields["patient"])
    fields = fields[fields["patient"].isin(values.index)]
    with tempfile.TemporaryDirectory() as folder:
        for organ, own in [*fields.groupby("organ"), ("all organs", fields)]:
            print(f"{organ}: {own['patient'].nunique()} patients, {len(own)} fields")
            analyse(own, values.loc[own["patient"].unique()], Path(folder))


if __name__ == "__main__":
    main()
