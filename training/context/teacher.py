"""How DINOv2 describes a patch, which the tissue network learns to repeat.

Trained on its few labels alone, it would keep only what tells cancer, and be of little use to other models.
"""

from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np
import scipy.linalg
import torch
from torch.nn import functional

from training.nuclei.staining import photographed, varied_he
from training.unet import in_bfloat16

LOOKS = 48
IMAGENET_MEAN, IMAGENET_SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_PRETRAINED = "facebook/dinov2-small"
_BLOCKS = 6  # of twelve: later ones describe things rather than textures
_TOKEN_PX, _TILE_TOKENS, _WIDTH, _HEADS, _TRAINED_TOKENS = 14, 18, 384, 6, 37
_RIDGE = 0.5


def pretrained(name: str) -> dict[str, torch.Tensor]:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    return load_file(hf_hub_download(name, "model.safetensors"))


def steady_directions(images: Sequence[np.ndarray]) -> np.ndarray:
    """(features + 1, `LOOKS`): an affine map to the looks that change least with the stain and a turn."""
    random, side = np.random.default_rng(0), 14 * _TOKEN_PX

    def seen(image: np.ndarray, turns: int) -> np.ndarray:
        turned = np.ascontiguousarray(np.rot90(image[:side, :side], turns))
        return np.rot90(_tokens(photographed(varied_he(turned, random), random, 255)), -turns)

    both = np.array([[seen(image, turns) for image in images] for turns in (0, 1)], float)
    first, second = both.reshape(2, -1, _WIDTH) - (mean := both.reshape(-1, _WIDTH).mean(axis=0))
    spread, shared = first.T @ first + second.T @ second, first.T @ second + second.T @ first
    ridge = _RIDGE * np.trace(spread) / _WIDTH * np.eye(_WIDTH)
    directions = scipy.linalg.eigh(shared, spread + ridge)[1][:, -LOOKS:]
    directions /= (first @ directions).std(axis=0)
    return np.vstack([directions, -mean @ directions])


def looks_of(pixels: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """float32 (rows, columns, `LOOKS`), on a coarse grid that covers the image."""
    down, across = (max(round(side / _TOKEN_PX / _TILE_TOKENS), 1) for side in pixels.shape[:2])
    size = [
        round(side / _TOKEN_PX / tiles) * tiles * _TOKEN_PX
        for side, tiles in zip(pixels.shape[1::-1], (across, down), strict=True)
    ]
    rows = np.vsplit(cv2.resize(pixels, size, interpolation=cv2.INTER_CUBIC), down)
    tokens = np.vstack([np.hstack([_tokens(tile) for tile in np.hsplit(row, across)]) for row in rows])
    return (tokens @ directions[:-1] + directions[-1]).astype(np.float32)


@cache
def _weights() -> dict[str, torch.Tensor]:
    return pretrained(_PRETRAINED)


@torch.no_grad()
def _tokens(pixels: np.ndarray) -> np.ndarray:
    weights, shape = _weights(), (len(pixels) // _TOKEN_PX, pixels.shape[1] // _TOKEN_PX)
    image = (torch.tensor(pixels) / 255 - torch.tensor(IMAGENET_MEAN)) / torch.tensor(IMAGENET_SPREAD)
    places = weights["embeddings.position_embeddings"]
    grid = places[:, 1:].unflatten(1, (_TRAINED_TOKENS,) * 2).permute(0, 3, 1, 2)
    with in_bfloat16():
        projection = _parts("embeddings.patch_embeddings.projection")
        squares = functional.conv2d(image.permute(2, 0, 1)[None], *projection, stride=_TOKEN_PX)
        squares = squares + functional.interpolate(grid, shape, mode="bicubic")
        tokens = torch.cat([weights["embeddings.cls_token"] + places[:, :1], squares.flatten(2).mT], 1)
        for block in range(_BLOCKS):
            tokens = _block(tokens, f"encoder.layer.{block}")
    return functional.layer_norm(tokens[0, 1:].float(), [_WIDTH]).unflatten(0, shape).numpy()


def _parts(name: str) -> tuple[torch.Tensor, torch.Tensor]:
    return _weights()[f"{name}.weight"], _weights()[f"{name}.bias"]


def _block(tokens: torch.Tensor, name: str) -> torch.Tensor:
    def linear(values: torch.Tensor, part: str) -> torch.Tensor:
        return functional.linear(values, *_parts(f"{name}.{part}"))

    normed = functional.layer_norm(tokens, [_WIDTH], *_parts(f"{name}.norm1"), 1e-6)
    query, key, value = (
        linear(normed, f"attention.attention.{part}").unflatten(2, (_HEADS, -1)).transpose(1, 2)
        for part in ("query", "key", "value")
    )
    heard = functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2)
    tokens = tokens + linear(heard, "attention.output.dense") * _weights()[f"{name}.layer_scale1.lambda1"]
    normed = functional.layer_norm(tokens, [_WIDTH], *_parts(f"{name}.norm2"), 1e-6)
    change = linear(functional.gelu(linear(normed, "mlp.fc1")), "mlp.fc2")
    return tokens + change * _weights()[f"{name}.layer_scale2.lambda1"]
