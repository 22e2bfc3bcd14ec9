"""The stages of training the first network."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from training.fitting import fit
from training.nuclei.crops import Example, Restaining, examples_of, scene_of
from training.nuclei.fields import Field, breast_fields, outlined_fields
from training.nuclei.labelling import complete_labels
from training.nuclei.model import NucleusNet, disagreement, errors
from training.nuclei.packed import packed_field

REPORTED_FOLD = 0
"""Of the breast set.

The first two stages never see it, so the reported and the shipped network share them.
"""

Draw = Callable[[np.random.Generator, int, int, bool], Example]
Errors = Callable[[np.random.Generator], torch.Tensor]

PACKED_FIELDS = 500
# A source's share of the crops, and how many of those are given another stain.
_MIX = {
    "breast": (0.50, 0.14),
    "nuinsseg": (0.19, 0.25),
    "tnbc": (0.09, 0.3),
    "dsb2018": (0.02, 0.3),
    "fluorescence": (0.07, 0.1),
    "packed": (0.13, 0.15),
}


def train(
    data: Path, work: Path, all_folds: bool, length: float, seed: int
) -> tuple[NucleusNet, list[Field], Draw]:
    random = np.random.default_rng(seed)
    fields = breast_fields(data, REPORTED_FOLD) + outlined_fields(data)
    fields += [packed_field(random) for _ in range(PACKED_FIELDS)]
    draw = drawing(fields)
    torch.manual_seed(seed)
    network = NucleusNet()
    fit(network, single_errors(network, draw), round(7000 * length), 4e-3, work / "1-people.npz", seed + 1)
    complete_labels(network, fields)
    fit(
        network,
        single_errors(network, draw),
        round(24_000 * length),
        3e-3,
        work / "2-all-labels.npz",
        seed + 2,
    )
    if all_folds:
        fields = breast_fields(data, None) + [field for field in fields if field.source != "breast"]
        complete_labels(network, [field for field in fields if field.source == "breast"])
        draw = drawing(fields)
        fit(
            network,
            single_errors(network, draw),
            round(7000 * length),
            1.2e-3,
            work / "3-all-folds.npz",
            seed + 4,
        )
    network.body.fold()
    last = "4-steady.npz" if all_folds else "3-steady.npz"
    fit(network, paired_errors(network, draw), round(4000 * length), 1.5e-4, work / last, seed + 3)
    return network, fields, draw


def single_errors(network: NucleusNet, draw: Draw) -> Errors:
    def single(random: np.random.Generator) -> torch.Tensor:
        batch = draw(random, 12, 128, False)
        return errors(network(batch.image, batch.spots), batch)

    return single


def paired_errors(network: NucleusNet, draw: Draw) -> Errors:
    def paired(random: np.random.Generator) -> torch.Tensor:
        batch = draw(random, 6, 160, True)
        answers = network(batch.image, batch.spots)
        return torch.cat([errors(answers, batch), disagreement(answers, batch)])

    return paired


def drawing(
    fields: list[Field], mix: dict[str, tuple[float, float]] = _MIX, restaining: Restaining | None = None
) -> Draw:
    mix = {
        source: shares for source, shares in mix.items() if any(field.source == source for field in fields)
    }
    by_source = [[field for field in fields if field.source == source] for source in mix]
    # Fields with few nuclei teach little, but some must be seen.
    chances = [np.sqrt([len(field.centres) + 10 for field in group]) for group in by_source]
    shares, restained = np.array(list(mix.values())).T
    shares /= shares.sum()

    def draw(random: np.random.Generator, count: int, side: int, in_pairs: bool) -> Example:
        examples = []
        for source in np.searchsorted(np.cumsum(shares), (np.arange(count) + random.random()) / count):
            field = by_source[source][
                random.choice(len(chances[source]), p=chances[source] / chances[source].sum())
            ]
            is_restained = field.outlines is not None and random.random() < restained[source]
            corners = random.integers(0, 17, (2, 2)) if in_pairs else np.zeros((1, 2), int)
            scene = scene_of(field, side + 16 * in_pairs, is_restained, restaining, random)
            examples += examples_of(scene, side, corners, random)
        return Example(*(torch.from_numpy(np.stack(each)) for each in zip(*examples, strict=True)))

    return draw
