"""Whether the genes of a set are better predicted than the rest."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.statistics import ALPHA
from napari_cfm.base.table_writing import write_table
from napari_cfm.base.text import encoding_of, first_bytes, open_text
from napari_cfm.cohort.patients import examples
from napari_cfm.cohort.significance import adjusted

MIN_GENES, MAX_GENES = 10, 5000  # as in the paper
PERMUTATIONS = 10_000
MAX_FILE_CHARACTERS = 500 << 20
_REDUNDANT_SHARE = 0.5
_MANY_GENES = 1000  # the paper has 20 bins for whole genomes, and 5 for proteins and mutations


def read_gmt(path: Path | str) -> dict[str, frozenset[str]]:
    """A line holds a set's name, a description and its genes. Genes are compared in upper case."""
    path = Path(path)
    advice = (
        "Choose a GMT file: a line for each set, with its name, a description and its genes between tabs."
    )
    if (encoding := encoding_of(first_bytes(path))) is None:
        raise CfmError(f"{path}: this is not a text file. {advice}")
    with open_text(path, encoding) as file:
        text = file.read(MAX_FILE_CHARACTERS + 1)
    if len(text) > MAX_FILE_CHARACTERS:
        raise CfmError(
            f"{path}: gene sets of up to {MAX_FILE_CHARACTERS >> 20} MB can be read. Split the file."
        )
    sets: dict[str, frozenset[str]] = {}
    separator = "\t" if "\t" in text else max(",;", key=text.count)  # after a trip through a spreadsheet
    try:
        for cells in csv.reader(text.split("\n"), delimiter=separator, skipinitialspace=True):
            genes = frozenset(cell.strip().upper() for cell in cells[2:]) - {""}
            if genes and (name := cells[0].strip()) and not name.startswith("#"):
                sets[name] = sets.get(name, frozenset()) | genes
    except csv.Error as error:
        raise CfmError(f"{path}: it has a quote that never closes. Remove it.") from error
    if not sets:
        raise CfmError(f"{path}: it holds no gene sets. {advice}")
    return sets


def genes_of(feature: str) -> list[str]:
    """`AKT1 AKT2|Akt_pS473` is two genes, and `TP53|7157` and `TP53 (2)` are one."""
    name = re.sub(r" \(\d+\)$", "", feature).partition("|")[0].upper()
    return [
        re.sub(r"^(ENSG\d+)\.\d+$", r"\1", gene) for gene in re.split(r"[ ;,/]+", name) if gene.strip("?")
    ]


def gene_scores(frame: pd.DataFrame) -> pd.Series:
    """The mean balanced accuracy of each gene's features: the best would favour genes that have many."""
    pairs = [
        (gene, accuracy)
        for feature, known, accuracy in zip(
            frame["feature"], frame["gene"], frame["balanced_accuracy"], strict=True
        )
        for gene in set(genes_of(known or feature))
    ]
    return pd.DataFrame(pairs, columns=["gene", "score"]).groupby("gene")["score"].mean()


@dataclass(frozen=True, eq=False)
class Enrichment:
    TABLES: ClassVar = ("gene_sets.csv",)

    frame: pd.DataFrame
    """A row for each set that was tested, the strongest first."""
    scores: np.ndarray
    members: dict[str, np.ndarray]
    """Each set's indices into `scores`."""
    shuffle: np.ndarray
    """The one permutation of `scores` that serves as the control."""
    untested: int

    def kept(self) -> pd.DataFrame:
        return self.frame[self.frame["redundant_with"] == ""]

    def binned(self, gene_set: str, *, shuffled: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For equal bins of genes by predictability: the mean accuracy, and the share that is in the set."""
        accuracies, bin_of = self._bins[shuffled]
        return accuracies, np.bincount(
            bin_of[self.members[gene_set]], minlength=len(accuracies)
        ) / np.bincount(bin_of)

    @cached_property
    def _bins(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """As they are, and shuffled: each bin's mean accuracy, and each gene's bin."""
        count, found = 20 if len(self.scores) >= _MANY_GENES else min(5, len(self.scores) // 2), []
        for scores in (self.scores, self.scores[self.shuffle]):
            bin_of = np.argsort(np.lexsort((self.shuffle, scores))) * count // len(scores)
            found.append((np.bincount(bin_of, scores) / np.bincount(bin_of), bin_of))
        return found

    def summary(self) -> str:
        hits = self.kept()[self.kept()["significant"]]
        better = int((hits["correlation"] > 0).sum())
        text = (
            f"Sets predicted better than the other genes: {better:,}; worse: {len(hits) - better:,} "
            f"(of {len(self.kept()):,} that are not redundant, over {len(self.scores):,} genes)."
        )
        return text + (
            f" Sets with too few or too many screened genes: {self.untested:,}." if self.untested else ""
        )

    def save(self, folder: Path | str) -> None:
        write_table(Path(folder) / "gene_sets.csv", self.frame)


def enrichment(
    scores: pd.Series,
    sets: Mapping[str, frozenset[str]],
    *,
    name: str = "Gene sets",
    min_genes: int = MIN_GENES,
    permutations: int = PERMUTATIONS,
    seed: int = 0,
    progress: Progress = silent,
) -> Enrichment:
    """Spearman's correlation of membership with `scores` (by gene), and its two-sided permutation p."""
    index = {gene: row for row, gene in enumerate(scores.index)}
    members = {
        name: np.array(sorted(index[gene] for gene in genes if gene in index), int)
        for name, genes in sets.items()
    }
    largest = min(MAX_GENES, len(index) - min_genes)
    members = {name: rows for name, rows in members.items() if min_genes <= len(rows) <= largest}
    if not members:
        raise CfmError(
            f"{name}: no set has {min_genes} or more of the {len(index):,} screened genes "
            f"({examples(list(index))}) and leaves as many outside. Use sets with the same kind of gene "
            "names, or allow smaller sets (--min-genes)."
        )
    ranks = stats.rankdata(scores) - (len(index) + 1) / 2
    sizes = np.array([len(rows) for rows in members.values()])
    scale = np.sqrt(max((ranks**2).sum(), 1e-12) * sizes * (1 - sizes / len(ranks)))
    sums = np.array([ranks[rows].sum() for rows in members.values()])
    random, as_extreme = np.random.default_rng([seed, 4]), np.ones(len(sums))
    for run in range(permutations):
        if run % 200 == 0:
            progress(run / permutations, "Shuffling the genes")
        # By chance a set is any genes of its number, so one draw serves all sizes.
        drawn = np.cumsum(random.choice(ranks, sizes.max(), replace=False))
        as_extreme += np.abs(drawn[sizes - 1]) >= np.abs(sums)
    shuffle = random.permutation(len(ranks))
    p = as_extreme / (permutations + 1)
    frame = pd.DataFrame(
        {"gene_set": list(members), "genes": sizes, "correlation": sums / scale, "p": p, "q": adjusted(p)}
    )
    frame["significant"] = frame["q"] <= ALPHA
    frame["shuffled_correlation"] = (
        np.array([ranks[shuffle[rows]].sum() for rows in members.values()]) / scale
    )
    frame = frame.iloc[np.lexsort((-np.abs(sums / scale), p))].reset_index(drop=True)
    frame["redundant_with"] = _redundancy(frame["gene_set"].tolist(), members, len(ranks), progress)
    result = Enrichment(frame, scores.to_numpy(), members, shuffle, len(sets) - len(members))
    frame["binned_correlation"] = [_rank_correlation(*result.binned(name)) for name in frame["gene_set"]]
    return result


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    varies = np.ptp(first) > 0 and np.ptp(second) > 0
    return float(np.corrcoef(stats.rankdata([first, second], axis=1))[0, 1]) if varies else np.nan


def _redundancy(
    names: list[str], members: dict[str, np.ndarray], gene_count: int, progress: Progress
) -> list[str]:
    """Redundant with a stronger set that was kept: they share over half of the smaller one's genes."""
    kept_with: list[list[int]] = [[] for _ in range(gene_count)]
    sizes, result = np.array([len(members[name]) for name in names]), []
    for rank, name in enumerate(names):
        if rank % 500 == 0:
            progress(1.0, "Removing redundant sets")
        others, shared = np.unique(
            [other for gene in members[name] for other in kept_with[gene]], return_counts=True
        )
        others = others.astype(int)
        covering = others[shared > _REDUNDANT_SHARE * np.minimum(sizes[others], sizes[rank])]
        result.append(names[covering[0]] if len(covering) else "")
        if not len(covering):
            for gene in members[name]:
                kept_with[gene].append(rank)
    return result
