"""Writing a trained network's files, and the starter model that goes with it."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from napari_cfm.annotations.exchange import read_cells
from napari_cfm.base.files import write_atomically
from napari_cfm.base.graph import INPUT
from napari_cfm.models.card import ModelCard
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.examples import class_counts, opened, training_set
from napari_cfm.models.network import contrast
from napari_cfm.models.network.looks import look_of
from napari_cfm.models.network.weights import FEATURES, MAP_LEVELS, NetworkHeader, network_named
from napari_cfm.models.store import load_model, save_model
from napari_cfm.models.validation import measured
from napari_cfm.project.cases import Case
from napari_cfm.project.reading import read_cases
from napari_cfm.relevance.evaluation import outcomes_on
from napari_cfm.slides.open import open_slide
from training.export import Levels, as_onnx, calibrate, weights_of
from training.nuclei.fields import CLASSES, Field
from training.nuclei.model import NucleusNet, sampled
from training.nuclei.stages import Draw
from training.unet import HEAD

CREDIT = (
    'Cells labelled by the authors of Abousamra et al., "Multi-Class Cell Detection Using Spatial Context '
    'Representation", ICCV 2021 (BSD-3-Clause), on images from The Cancer Genome Atlas. Nuclei outlined by '
    "the authors of NuInsSeg (Mahbod et al., CC BY 4.0), of the TNBC set (Naylor et al., CC BY 4.0) and of "
    "the 2018 Data Science Bowl (Caicedo et al., CC0)."
)
ATLAS_CREDIT = " Model-labelled fields of the Pathology Atlas (patolojiatlasi.com, CC BY 4.0)."
LIMITS = (
    "Its classes were learnt on breast carcinoma in H&E from three hospitals. Expect less on other organs.",
    '"Cancer" includes benign epithelium, which the training labels do not separate from it.',
    "It has not been shown necrosis.",
    "For research, not for diagnosis.",
)
_STARTERS_CLASSES = ("cancer", "stroma", "lymphocyte")  # released in this order, which programs may rely on
_LEAST_PEAK = 0.28  # the best F1 on the training images
_LEAST_IHC_PEAK = 0.2  # lower, since a nucleus under stain is less plain


@torch.no_grad()
def write_network(network: NucleusNet, fields: list[Field], draw: Draw, stem: Path) -> None:
    random, knows_ihc = np.random.default_rng(0), any(field.is_ihc for field in fields)
    batches = [draw(random, 24, 128, False) for _ in range(24)]
    levels = calibrate(network.body, (batch.image.permute(0, 3, 1, 2) for batch in batches))
    levels |= {INPUT: Levels(1 / contrast.LEVELS_PER_SPREAD, contrast.ZERO_LEVEL), HEAD: Levels(*MAP_LEVELS)}
    for name in ("int8", "float"):
        content = as_onnx(network.body, levels, [HEAD, *FEATURES], in_bytes=name == "int8")
        write_atomically(f"{stem}.{name}.onnx", content)

    at_nuclei = []
    for batch in batches:
        values = network.body(batch.image.permute(0, 3, 1, 2))
        features = torch.cat([sampled(values[name], batch.spots, (128, 128)) for name in FEATURES], 2)
        at_nuclei.append(features[batch.ray_weights > 0].numpy())
    features = np.concatenate(at_nuclei)
    arrays = weights_of(network.body) | {"mean": features.mean(axis=0), "spread": features.std(axis=0) + 0.02}
    arrays |= {f"outlining.{name}": each.numpy() for name, each in network.outlining.named_parameters()}
    description = NetworkHeader(
        layers=network.body.layers,
        scales=[levels[name].scale for name in FEATURES],
        least_peak=_LEAST_PEAK,
        credit=CREDIT + ATLAS_CREDIT * knows_ihc,
        knows_ihc=knows_ihc,
        least_ihc_peak=_LEAST_IHC_PEAK if knows_ihc else None,
        patients=sorted({field.group for field in fields if field.source == "breast"}),
    )
    stored: dict[str, Any] = {"description": description.model_dump_json(), **arrays}
    np.savez_compressed(archive := io.BytesIO(), **stored)
    write_atomically(f"{stem}.npz", archive.getvalue())


def write_starter(trained: NucleusNet, data: Path, without_fold: int | None, stem: Path) -> None:
    """The network's own classes, shifted so that each is weighed evenly against the others."""
    os.environ["CFM_NETWORKS"] = str(stem.parent)
    network = network_named(stem.name)
    cases = read_cases(data / "breast" / "manifest.csv")
    cases = opened([case for case in cases if case.fold != str(without_fold)])
    counts = np.array([class_counts(cases)[name] for name in CLASSES])
    shares = (counts / counts.sum()).astype(np.float32)
    weights, biases = (each.detach().numpy() for each in (trained.naming.weight, trained.naming.bias))
    biases = biases + weights @ network.mean - np.log(shares / (1 - shares))
    card = ModelCard(
        kind="cell",
        method="cell",
        targets=_STARTERS_CLASSES,
        trained_on=training_set(cases).model_copy(update={"credit": network.description.credit}),
        notes=LIMITS,
        details={"name": "Starter for breast H&E and IHC", "also_for": "hdab"}
        if network.description.knows_ihc
        else {"name": "Starter for breast H&E"},
    )
    order = [CLASSES.index(name) for name in _STARTERS_CLASSES]
    classifier = Classifier(
        np.ascontiguousarray((weights * network.spread)[order].T), biases[order], shares[order]
    )
    looks = np.array([look_of(case.open(), network) for case in cases])
    save_model(CellModel(card, network, classifier, looks), f"{stem}.starter.cfm")


def add_accuracy(stem: Path, data: Path) -> None:
    """The starter has seen every breast patient, so its card reports on another laboratory's colon."""
    os.environ["CFM_NETWORKS"] = str(stem.parent)
    starter, folder = load_model(f"{stem}.starter.cfm"), data / "nuclei"
    assert isinstance(starter, CellModel)
    cases = []
    for row in pd.read_csv(folder / "index.csv").query("set == 'colon'").itertuples():
        cells, slide = read_cells(folder / row.points), open_slide(folder / row.image, row.mpp, modality="he")
        if len(named := cells[cells.classes != "unclassed"]):
            cases.append(Case(slide=slide, cells=named, unclassified=cells.of("unclassed"), complete=True))
    scheme = f"on {len(cases)} colon H&E fields of another laboratory, with any epithelium as cancer"
    validation = {}
    for target, outcomes in outcomes_on(starter, cases).items():
        labels, scores = map(np.concatenate, zip(*outcomes.cells, strict=True))
        fields = np.repeat(np.arange(len(outcomes.cells)), [len(own) for own, _ in outcomes.cells])
        validation[target] = measured(labels, scores, scheme, "cell", fields)
    card = starter.card.model_copy(update={"validation": validation})
    save_model(CellModel(card, starter.network, starter.classifier, starter.looks), f"{stem}.starter.cfm")
