"""The second network: the first one, trained further on IHC and on whole slides of many organs."""

import os
from pathlib import Path

import numpy as np
import torch

from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.store import load_model
from training.fitting import fit
from training.nuclei.atlas import GRANULAR, dab_of, he_fields, ihc_fields, label_fields
from training.nuclei.crops import Restaining
from training.nuclei.fields import CLASSES, Field, breast_fields, outlined_fields
from training.nuclei.labelling import complete_labels
from training.nuclei.model import NucleusNet
from training.nuclei.packed import packed_field
from training.nuclei.stages import PACKED_FIELDS, REPORTED_FOLD, Draw, drawing, paired_errors, single_errors

# A source's share of the crops, and how many of those are given another stain.
_MIX = {
    "breast": (0.38, 0.46),
    "nuinsseg": (0.14, 0.25),
    "tnbc": (0.07, 0.3),
    "dsb2018": (0.01, 0.3),
    "fluorescence": (0.06, 0.03),
    "packed": (0.11, 0.05),
    "atlas": (0.15, 0.8),
    "counterstain": (0.035, 0.9),
    "ihc": (0.045, 0.25),
}


def refine(
    data: Path, work: Path, start: Path, all_folds: bool, length: float, seed: int
) -> tuple[NucleusNet, list[Field], Draw]:
    """`start` is the stem of the first network's files."""
    random, network = np.random.default_rng(seed), loaded(start)
    fields = breast_fields(data, None if all_folds else REPORTED_FOLD) + outlined_fields(data)
    complete_labels(network, fields)
    bare, stained = ihc_fields(data)
    label_fields(network, unlabelled := he_fields(data) + bare + stained)
    fields += unlabelled + [packed_field(random) for _ in range(PACKED_FIELDS)]
    planes = [dab_of(field.pixels).astype(np.float16) for field in stained if field.group in GRANULAR]
    draw = drawing(fields, _MIX, Restaining(planes))
    fit(network, single_errors(network, draw), round(24_000 * length), 5e-4, work / "5-ihc.npz", seed + 5)
    fit(network, paired_errors(network, draw), round(3000 * length), 1.2e-4, work / "6-steady.npz", seed + 6)
    return network, fields, draw


def loaded(stem: Path) -> NucleusNet:
    """The reverse of `write_network` and `write_starter`."""
    os.environ["CFM_NETWORKS"] = str(stem.parent)
    starter, network = load_model(f"{stem}.starter.cfm"), NucleusNet()
    assert isinstance(starter, CellModel)
    network.body.fold()
    stored, classifier = starter.network, starter.classifier
    order = [starter.card.targets.index(name) for name in CLASSES]
    weights, shares = classifier.weights.T[order] / stored.spread, classifier.shares[order]
    biases = classifier.biases[order] - weights @ stored.mean + np.log(shares / (1 - shares))
    arrays = stored.arrays | {"naming.weight": weights, "naming.bias": biases}
    network.load_state_dict(
        {name: torch.from_numpy(arrays[name.removeprefix("body.convs.")]) for name in network.state_dict()}
    )
    return network.eval()
