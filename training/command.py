"""The options that the training commands share."""

import argparse
from pathlib import Path

import cv2
import torch


def parse_arguments(description: str | None, out: Path, can_hold_out: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the reference data, with breast/ and nuclei/")
    parser.add_argument(
        "--work", type=Path, required=True, help="a folder for checkpoints; run again to resume"
    )
    parser.add_argument("--out", type=Path, default=out, help="the network's files, without their endings")
    if can_hold_out:
        parser.add_argument(
            "--hold-out", action="store_true", help="leave breast fold 0 out, to report on it"
        )
        parser.add_argument(
            "--start", type=Path, help="a first network to refine; without it, one is trained"
        )
    parser.add_argument("--length", type=float, default=1.0, help="a factor on the number of steps")
    parser.add_argument("--seed", type=int, default=0)
    torch.set_num_threads(1)  # more threads add up in another order, and give other weights
    cv2.setNumThreads(0)
    return parser.parse_args()
