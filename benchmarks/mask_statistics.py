"""The mask statistics of docs/paper.md.

    python benchmarks/mask_statistics.py FOLDER

Every .txt file under FOLDER is cut into consecutive sequences of 8,192 bytes; the remainder is
dropped. Nothing is timed. Needs the zlib-ng, zstandard and brotli packages.
"""

import argparse
from pathlib import Path

import numpy as np
from zlib_ng import zlib_ng

from gzattn import build_mask
from gzattn.masks import METHODS, MaskConfig, mask_from_scores
from gzattn.masks.deflate import gzip_compressor
from gzattn.masks.methods.base import literal_flags
from gzattn.masks.methods.compression import causal_flags
from gzattn.masks.scorers import Scorer, score_text

LENGTH, BLOCK, HEADS = 8192, 128, 12
LONG_LENGTH = 65536


def cut(books: list[bytes], length: int) -> list[bytes]:
    return [b[i : i + length] for b in books for i in range(0, len(b) - length + 1, length)]


def scores_of(sequences: list[bytes], scorer: str | Scorer = "gzip") -> np.ndarray:
    """[sequences, blocks]"""
    return np.stack([score_text(sequence, BLOCK, scorer) for sequence in sequences])


def flags_of(scores: np.ndarray) -> np.ndarray:
    return np.apply_along_axis(literal_flags, 1, scores)


def density(sequences: list[bytes], method: str) -> float:
    return build_mask(sequences, method, HEADS).density


def tables(scores: np.ndarray) -> np.ndarray:
    """The paper's whole mask, bool [sequences, blocks, blocks], lower triangular."""
    mask = mask_from_scores(list(scores), [LENGTH] * len(scores), MaskConfig("gzip"), 1)
    return mask.to_blocks()[:, 0].numpy()


def changed_by_the_future(scores: np.ndarray) -> float:
    """The share of sequences whose first half gets another flag from a random second half."""
    half = scores.shape[1] // 2
    others = np.arange(len(scores)) + np.random.default_rng(0).integers(1, len(scores), len(scores))
    spliced = np.hstack([scores[:, :half], scores[others % len(scores), half:]])
    return (flags_of(spliced) != flags_of(scores))[:, :half].any(1).mean()


def empty_rows_as_printed(lower: np.ndarray) -> float:
    """The share of token rows left empty by the paper's expand(B, B, b, b).reshape(N, N)."""
    blocks = len(lower)
    expanded = np.broadcast_to((lower | lower.T)[:, :, None, None], (blocks, blocks, BLOCK, BLOCK))
    rows = expanded.reshape(LENGTH, LENGTH)
    assert (rows.any(1) == rows.all(1)).all()
    return 1 - rows.any(1).mean()


def main(books: list[bytes]) -> None:
    sequences = cut(books, LENGTH)
    scores = scores_of(sequences)
    flags, masks = flags_of(scores), tables(scores)
    print(f"{len(books)} files, {len(sequences)} sequences, compressor {gzip_compressor().name}")
    share = flags.mean(1)
    print(f"literal share: {share.mean():.1%} ({share.min():.0%} to {share.max():.0%})")
    pairs = np.tril(masks, -2).sum((1, 2))
    print(f"long-range pairs: {pairs.mean():.0f} ({pairs.min()} to {pairs.max()})")
    print(f"with the local window and the diagonal: {masks.sum((1, 2)).mean():.0f}")
    print(f"first half changed by another second half: {changed_by_the_future(scores):.0%}")
    running = np.apply_along_axis(causal_flags, 1, scores)
    print(f"running mean gives the paper's flag: {(running == flags).mean():.1%}")
    empty = np.mean([empty_rows_as_printed(mask) for mask in masks[::10]])
    print(f"empty rows under the printed expansion, every tenth sequence: {empty:.0%}")
    print(f"mean ratio: {scores.mean() / BLOCK:.3f}, above 1: {(scores > BLOCK).mean():.1%}")
    distinct = scores_of(sequences, lambda block: len(set(block)))
    correlation = np.corrcoef(scores.ravel(), distinct.ravel())[0, 1]
    print(f"correlation of size with distinct bytes: {correlation:.2f}")

    print("\nsame flag as gzip")
    others: dict[str, str | Scorer] = {
        "zlib-ng level 1": lambda block: len(zlib_ng.compress(block, 1)),
        "zlib-ng level 9": lambda block: len(zlib_ng.compress(block, 9)),
        **{name: name for name in ("zstd", "brotli", "hash")},
    }
    for name, scorer in others.items():
        print(f"{name:<16}{(flags_of(scores_of(sequences, scorer)) == flags).mean():7.1%}")

    long = cut(books, LONG_LENGTH)
    print(f"\ndensity at {LENGTH:,}, and over {len(long)} sequences of {LONG_LENGTH:,}")
    by_length = [sequences, long] if long else [sequences]
    for method in (name for name, rule in METHODS.items() if not rule.learned):
        print(f"{method:<16}" + "".join(f"{density(s, method):7.1%}" for s in by_length))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure mask statistics on a folder of books.")
    parser.add_argument("folder", type=Path)
    found = [path.read_bytes() for path in sorted(parser.parse_args().folder.rglob("*.txt"))]
    if len(cut(found, LENGTH)) < 2:
        parser.error(f"the folder needs .txt files that hold two sequences of {LENGTH:,} bytes")
    main(found)
