"""What does not show in a long call: fixed costs, the memory of a mask, and many short documents.

    python benchmarks/overheads.py FOLDER

FOLDER holds a few megabytes of text. It needs Linux, for the peak of the memory.
"""

import json
import resource
import sys
import tempfile
from pathlib import Path

import psutil
import torch

import gzattn
from gzattn.lab.bench.timing import race
from gzattn.lm import training
from gzattn.lm.data import ReadOptions, open_corpus
from gzattn.lm.model import ByteLM

CPU, DOCUMENTS = torch.device("cpu"), 10_000


def mask_memory(text):
    before = psutil.Process().memory_info().rss
    gzattn.build_mask(text, "lz")
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"build_mask under lz: {(peak - before) / len(text):.0f} bytes for each position")


def fixed_costs():
    """With a single position, nothing else is left."""
    x, mask = torch.randn(1, 1, 1, 64), gzattn.build_mask(b"a", "lz", 1)
    calls = {
        "build_mask": lambda: gzattn.build_mask(b"a", "lz", 1),
        "attention with a used mask": lambda: gzattn.attention(x, x, x, mask),
        "both": lambda: gzattn.attention(x, x, x, gzattn.build_mask(b"a", "lz", 1)),
        "SDPA": lambda: torch.nn.functional.scaled_dot_product_attention(x, x, x),
    }
    for name, seconds in race(calls, 15, CPU).items():
        print(f"{name}: {1e6 * seconds:.0f} microseconds")


def short_documents(text):
    lines = [line for line in text.decode().splitlines() if line.strip()][:DOCUMENTS]
    model = ByteLM(training.Settings.resolve(preset="tiny", method="lz", layers=1).model).fuse()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "lines.jsonl")
        path.write_text("".join(json.dumps({"text": line}) + "\n" for line in lines))
        corpus = open_corpus([str(path)], ReadOptions())
    calls = {
        "plain": lambda: training.score(model, corpus),
        "whole": lambda: training.score(model, corpus, whole=True),
    }
    seconds = race(calls, 3, CPU)
    ratio = seconds["whole"] / seconds["plain"]
    print(f"eval over eval --no-whole, on {len(lines):,} lines: {ratio:.2f}")


if __name__ == "__main__":
    text = b"".join(path.read_bytes() for path in sorted(Path(sys.argv[1]).iterdir()))
    mask_memory(text)
    fixed_costs()
    short_documents(text)
