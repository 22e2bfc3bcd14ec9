"""Train the perceptron that guesses an image's stain, and write it into the package."""

import io

import numpy as np
import torch
from torch import nn

from napari_cfm.base.files import write_atomically
from napari_cfm.slides.stain_guess import STAINS, WEIGHTS, colour_histogram
from training.command import parse_arguments
from training.fitting import fit
from training.stains.pictures import Pictures

_SHARES = (0.38, 0.25, 0.07, 0.06, 0.24)

arguments = parse_arguments(__doc__, WEIGHTS.with_suffix(""))
random = np.random.default_rng(arguments.seed)
pictures, histograms, answers = Pictures(arguments.data, random), [], []
for answer in random.choice(len(STAINS), round(30_000 * arguments.length), p=_SHARES):
    if (histogram := colour_histogram(pictures.of(STAINS[answer]))) is not None:
        histograms.append(histogram)
        answers.append(answer)
inputs, labels = torch.from_numpy(np.array(histograms)), torch.tensor(answers)
torch.manual_seed(arguments.seed)
network = nn.Sequential(nn.Linear(inputs.shape[1], 64), nn.ReLU(), nn.Linear(64, len(STAINS)))


def errors(random: np.random.Generator) -> torch.Tensor:
    batch = random.integers(len(inputs), size=128)
    logits = network(nn.functional.dropout(inputs[batch], 0.15))
    return nn.functional.cross_entropy(logits, labels[batch], label_smoothing=0.01)[None]


fit(network, errors, 9000, 3e-3, arguments.work / "stains.npz", arguments.seed)
weights = {name: value.numpy().astype(np.float16) for name, value in network.state_dict().items()}
np.savez_compressed(archive := io.BytesIO(), **weights)
write_atomically(f"{arguments.out}.npz", archive.getvalue())
