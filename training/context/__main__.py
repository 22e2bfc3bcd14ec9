"""Train the tissue network: first the main package's, and then, from that, the one of the organs' package.

python -m training.context ../shared/data --work DIR
"""

from pathlib import Path

import numpy as np
import torch

from napari_cfm.models.network.weights import CURRENT_CONTEXT, FOLDER
from napari_cfm.models.organs import IN_ORGANS_PACKAGE
from training.command import parse_arguments
from training.context.model import ContextNet
from training.context.patches import read_patches
from training.context.release import CREDIT, OCELOT_CREDIT, write_context, write_starters
from training.context.stages import MAIN_MIX, ORGANS_MIX, drawer, errors
from training.fitting import fit

_ORGANS_STEM = Path(__file__).parents[2] / "organs" / "napari_cfm_organs" / "organs-1"


def train(
    stem: Path, start: dict[str, torch.Tensor] | None, data: Path, work: Path, length: float, seed: int
) -> dict[str, torch.Tensor]:
    """With a `start`, it also learns from OCELOT. Returns what the next one may start from."""
    torch.manual_seed(seed)
    patches = read_patches(data, work, with_ocelot=bool(start))
    network, draw = (
        ContextNet(IN_ORGANS_PACKAGE if start else ["colon"]),
        drawer(patches, ORGANS_MIX if start else MAIN_MIX),
    )
    network.load_state_dict(start or {}, strict=False)

    def step(random: np.random.Generator) -> torch.Tensor:
        return errors(network, draw(random))

    steps = 2500 if start else 5000  # with more, it learns OCELOT's few patients by heart
    fit(network, step, round(steps * length), 1e-3, work / f"{stem.name}.npz", seed)
    learnt = {name: each.clone() for name, each in network.state_dict().items() if "departures" not in name}
    write_context(network, draw, CREDIT + OCELOT_CREDIT * bool(start), stem)
    write_starters(stem, data, patches)
    return learnt


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, FOLDER / CURRENT_CONTEXT)
    settings = arguments.data, arguments.work, arguments.length, arguments.seed
    train(_ORGANS_STEM, train(arguments.out, None, *settings), *settings)
