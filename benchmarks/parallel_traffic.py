"""The counts of docs/performance.md: what context parallelism sends, against an all-gather.

    python benchmarks/parallel_traffic.py BOOKS... [--length N] [--ranks N...] [--methods NAME...]

Each text's first `length` bytes are one sequence, with the default mask of 12 heads. The counts are
those of the plans that `attention` follows, so one process is enough. Nothing is timed.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

from gzattn import Mask, build_mask
from gzattn.attention.parallel.plan import plan

HEADS = 12


def traffic(mask: Mask, ranks: int) -> np.ndarray:
    """As shares of an all-gather: all that is sent, and the most that a rank sends and receives."""
    sizes = [len(shard) for shard in torch.arange(mask.length).tensor_split(ranks)]
    device = torch.device("cpu")
    sent = np.array([plan(mask.layout, HEADS, sizes, n, device).sent.counts for n in range(ranks)])
    gathered = HEADS * mask.length * (ranks - 1) / ranks  # keys for each rank, each way
    return np.array([sent.sum() / ranks, sent.sum(1).max(), sent.sum(0).max()]) / gathered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("books", nargs="+", type=Path)
    parser.add_argument("--length", type=int, default=32768)
    parser.add_argument("--ranks", nargs="+", type=int, default=[4])
    parser.add_argument("--methods", nargs="+", default=["local", "lz", "gzip-causal", "dense"])
    options = parser.parse_args()
    texts = [path.read_bytes()[: options.length] for path in options.books]
    texts = [text for text in texts if len(text) == options.length]
    if not texts or min(options.ranks) < 2:
        parser.error(f"give a text of at least {options.length:,} bytes, and at least 2 ranks")
    print(f"Means over the {len(texts)} texts that have {options.length:,} bytes.\n")
    print("| Method | Ranks | Sent | Range over texts | Busiest sender | Busiest receiver |")
    print("|---|--:|--:|--:|--:|--:|")
    for method in options.methods:
        masks = [build_mask(text, method, HEADS) for text in texts]
        for ranks in options.ranks:
            shares = np.array([traffic(mask, ranks) for mask in masks])
            sent, sender, receiver = (f"{share:.1%}" for share in shares.mean(0))
            spread = f"{shares[:, 0].min():.1%} to {shares[:, 0].max():.1%}"
            print(f"| `{method}` | {ranks} | {sent} | {spread} | {sender} | {receiver} |")


if __name__ == "__main__":
    main()
