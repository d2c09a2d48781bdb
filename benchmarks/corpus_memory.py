"""Peak memory in packing a large text, then reading batches from it.

    python benchmarks/corpus_memory.py

Linux only. The text and its pack go to a temporary folder.
"""

import os
import resource
import tempfile
from pathlib import Path
from pydoc_data.topics import topics

from gzattn.lm.data import open_corpus
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.training.batches import TrainingWindows, make_batch, prefetched

TEXT_BYTES, LENGTH, BATCHES = 500_000_000, 8192, 10_000


def peak(stage: str) -> None:
    print(f"{stage}: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MiB")


def main(folder: Path) -> None:
    os.environ["GZATTN_CACHE"] = str(folder / "cache")
    text, path = "".join(topics.values()).encode(), folder / "big.txt"
    with path.open("wb") as file:
        file.writelines([text] * (TEXT_BYTES // len(text) + 1))
    model = ByteLM(ModelConfig())
    peak("start")
    windows = TrainingWindows(open_corpus([str(path)]), seq_len=LENGTH, seed=0)
    peak("packed")
    batches = prefetched(lambda n: make_batch(model, [windows[n]]), range(BATCHES))
    for n, _ in enumerate(batches, 1):
        if n in (100, BATCHES):
            peak(f"{n:,} batches")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
