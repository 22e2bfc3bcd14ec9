"""Writing a trained tissue network's files, and the starters that join it to the nucleus network."""

import io
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from sklearn.linear_model import LogisticRegression
from torch.nn import functional

from napari_cfm.annotations.classes import EPITHELIAL
from napari_cfm.base.files import write_atomically
from napari_cfm.base.graph import INPUT
from napari_cfm.models.card import ModelCard
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.cell.starter import ANY_ORGAN, starter_model
from napari_cfm.models.network.detection import nuclei_of
from napari_cfm.models.network.looks import look_of
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import (
    CONTEXT_FEATURES,
    CURRENT,
    DARKNESS_SCALE,
    ContextHeader,
    Network,
    network_named,
)
from napari_cfm.models.store import save_model
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from training import public
from training.context.model import DEPARTURE, ContextNet
from training.context.patches import UNKNOWN, Patch
from training.context.stages import Batch
from training.export import Levels, as_onnx, calibrate, in_steps, round_weights, weights_of

CREDIT = (
    "The tissue network started from ResNet-18's ImageNet weights (Wightman et al., Apache 2.0), "
    "and learnt to imitate DINOv2 (Oquab et al., Apache 2.0). "
    "It learnt from EBHI-Seg (Shi et al., CC BY 4.0), "
    "CAMELYON (CC0), BCSS (Amgad et al., CC0), OCDC (CC BY 4.0), the breast cells of Abousamra et al. "
    "(BSD-3-Clause), "
    "and model-labelled fields of the Pathology Atlas (patolojiatlasi.com, CC BY 4.0)."
)
OCELOT_CREDIT = (
    " It also learnt from OCELOT (Ryu et al. 2023, Lunit, CC BY-NC 4.0), so it is for non-commercial use."
)
# The weights of the nucleus's log odds and the tissue's, and a leaning: the heads learnt from areas, where
# these classes are rarer than among cells.
_BENIGN, _COLON_CANCER = (0.5, 0.8, 2.5), (0.5, 0.8, 0.7)
# New patients' cancer gets lower odds than that of the training ones. These two were chosen with a network
# that lacked a third of those, on them and on `public.TUNING_SLIDES`.
_OCELOT_CANCER, _OCELOT_AREA_LEANING = (0.7, 1.1, 0.8), 0.6
_RIVALRY = 0.4  # how much what speaks for epithelium speaks against the other classes


@torch.no_grad()
def write_context(
    network: ContextNet, draw: Callable[[np.random.Generator], Batch], credit: str, stem: Path
) -> None:
    random = np.random.default_rng(0)
    batches = [draw(random) for _ in range(80)]
    round_weights(network.body, (images for images, *_ in batches))
    network.eval().body.fold()
    levels = calibrate(network.body, (images for images, *_ in batches[:16])) | {
        INPUT: Levels(DARKNESS_SCALE, 0)
    }
    write_atomically(f"{stem}.int8.onnx", as_onnx(network.body, levels, [CONTEXT_FEATURES], in_bytes=True))
    features = np.concatenate(
        [
            network.body(images)[CONTEXT_FEATURES].permute(0, 2, 3, 1).flatten(0, 2).numpy()
            for images, *_ in batches
        ]
    )
    labels = np.concatenate(
        [
            functional.interpolate(each, scale_factor=1 / 8, mode="nearest-exact")
            .permute(0, 2, 3, 1)
            .flatten(0, 2)
            .numpy()
            for _, each, *_ in batches
        ]
    )
    is_known = (labels != UNKNOWN).all(axis=1) & (random.random(len(labels)) < 0.2)
    benign = LogisticRegression(max_iter=300).fit(
        features[is_known], (labels[is_known] == (1, 0)).all(axis=1)
    )
    heads, departures = (
        torch.cat([each.weight.flatten(1), each.bias[:, None]], 1).numpy()
        for each in (network.heads, network.departures)
    )
    if network.organs != ["colon"]:
        heads[1, -1] += _OCELOT_AREA_LEANING
    arrays: dict[str, Any] = weights_of(network.body) | {
        "mean": features.mean(axis=0),
        "spread": features.std(axis=0) + 0.02,
        "head.epithelium": heads[0],
        "head.benign": np.append(benign.coef_, benign.intercept_),
        **{
            f"head.{organ}": heads[1] + DEPARTURE * own
            for organ, own in zip(network.organs, departures, strict=True)
        },
    }
    for name in network.body.convs:
        arrays[f"{name}.weight"], arrays[f"{name}.step"] = in_steps(
            arrays[f"{name}.weight"].astype(np.float32)
        )
    header = ContextHeader(
        layers=network.body.layers, scale=levels[CONTEXT_FEATURES].scale, organs=network.organs, credit=credit
    )
    np.savez_compressed(archive := io.BytesIO(), description=header.model_dump_json(), **arrays)
    write_atomically(f"{stem}.npz", archive.getvalue())


def write_starters(stem: Path, data: Path, patches: Sequence[Patch]) -> None:
    """One for each of its organs. The main package's network also gets the one for all other organs."""
    os.environ["CFM_NETWORKS"] = str(stem.parent)
    network = network_named(f"{CURRENT}+{stem.name}")
    assert network.context is not None
    organs, has_ocelot = network.context.description.organs, any(each.kind == "ocelot" for each in patches)
    as_epithelium, stroma, lymphocyte = _of_breast_starter(network)
    as_cancer = _from_ocelot(network, data) if has_ocelot else as_epithelium
    benign = _joined(as_epithelium, _head(network, "benign"), *_BENIGN)
    rival = _RIVALRY * _head(network, "epithelium")
    for organ in organs:
        cancer = _joined(as_cancer, _head(network, organ), *(_OCELOT_CANCER if has_ocelot else _COLON_CANCER))
        rows = {
            "cancer": cancer,
            "stroma": 0.7 * stroma - rival,
            "lymphocyte": 0.8 * lymphocyte - rival / 2,
            "normal epithelium": benign,
        }
        _save(
            stem, organ, network, rows, [each for each in patches if each.organ == organ], _limit(organ, data)
        )
    if not has_ocelot:
        rows = {
            EPITHELIAL: 0.7 * as_epithelium + rival,
            "stroma": stroma - rival / 2,
            "lymphocyte": lymphocyte - rival / 4,
        }
        _save(stem, ANY_ORGAN, network, rows, patches, "")


def _joined(
    of_nucleus: np.ndarray, of_tissue: np.ndarray, nucleus_weight: float, tissue_weight: float, leaning: float
) -> np.ndarray:
    row = nucleus_weight * of_nucleus + tissue_weight * of_tissue
    row[-1] += leaning
    return row


def _of_breast_starter(network: Network) -> np.ndarray:
    """A row for each class: its weights for all of `network`'s features, and its bias."""
    own = starter_model().classifier
    return np.vstack([np.pad(own.weights, ((0, network.widths[-1]), (0, 0))), own.biases]).T


def _head(network: Network, name: str) -> np.ndarray:
    assert network.context is not None
    arrays = network.context.arrays
    weights, bias = arrays[f"head.{name}"][:-1], arrays[f"head.{name}"][-1]
    return np.append(
        np.pad(weights * arrays["spread"], (sum(network.widths[:-1]), 0)), bias + weights @ arrays["mean"]
    )


def _from_ocelot(network: Network, data: Path) -> np.ndarray:
    """Cancer against all other cells, from the nucleus network's features alone."""
    features, labels = map(
        np.concatenate, zip(*_marked_nuclei(public.ocelot(data).query("not is_reported")), strict=True)
    )
    fitted = LogisticRegression(C=0.003, max_iter=300).fit(features, labels)
    return np.append(np.pad(fitted.coef_[0], (0, network.widths[-1])), fitted.intercept_)


def _marked_nuclei(pairs: pd.DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for pair in pairs.itertuples():
        passes, (positions, is_cancer) = (
            Passes(open_slide(pair.cell_image, pair.cell_mpp, modality="he"), network_named(CURRENT)),
            public.ocelot_cells(pair.cells),
        )
        for block in passes.blocks() if len(positions) else ():
            found = nuclei_of(passes, block)[0]
            distances, nearest = KDTree(passes.from_image(positions)).query(found.positions)
            yield found.features[distances < 6], is_cancer[nearest[distances < 6]]


def _limit(organ: str, data: Path) -> str:
    if organ == "colon":
        return (
            "The starter learnt mostly from one hospital, and misses mucinous cancer. "
            "High-grade dysplasia counts as cancer, and other adenomas may."
        )
    patients = public.ocelot(data).query("not is_reported and organ == @organ")["patient"].nunique()
    return f"The starter learnt this organ from {patients} patients, and both misses and invents cancer."


def _save(
    stem: Path,
    organ: str,
    network: Network,
    rows: dict[str, np.ndarray],
    patches: Sequence[Patch],
    limit: str,
) -> None:
    assert network.context is not None
    sample = [patches[at] for at in np.random.default_rng(0).permutation(len(patches))[:60]]
    slides = (
        Slide.from_array(
            cv2.resize(each.pixels[:400, :400], None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC),
            0.5,
            modality="he",
        )
        for each in sample
    )
    where = "any organ" if organ == ANY_ORGAN else organ.replace("-", " ")
    name = f"Starter for H&E of {where} (network {stem.name})"
    card = ModelCard(
        kind="cell",
        method="cell",
        targets=tuple(rows),
        trained_on=starter_model().card.trained_on.model_copy(
            update={"credit": f"{network.description.credit} {network.context.description.credit}"}
        ),
        notes=(
            limit or "It calls no cell cancer.",
            "Stroma and lymphocytes were learnt on breast.",
            "For research, not for diagnosis.",
        ),
        details={"name": name, "limit": limit, "figures": "The manual's page on accuracy gives its figures."},
    )
    table = np.array(list(rows.values()), np.float32)
    classifier = Classifier(
        np.ascontiguousarray(table[:, :-1].T), table[:, -1], np.full(len(rows), 1 / len(rows), np.float32)
    )
    save_model(
        CellModel(card, network, classifier, np.array([look_of(each, network) for each in slides])),
        f"{stem}.{organ}.cfm",
    )
