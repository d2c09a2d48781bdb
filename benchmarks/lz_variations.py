"""Cheap variations of lz, scored on validation text: the table in docs/links.md.

    python benchmarks/lz_variations.py FOLDER --out results.jsonl

FOLDER holds train/ and validation/. Each variation trains a model of two layers from the same
weights, and reads the start of each validation document in one pass. What --out has is skipped.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from gzattn.lm.data import Corpus, open_corpus
from gzattn.lm.training import Settings, batches, hardware
from gzattn.lm.training.evaluation import score
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import join
from gzattn.masks.finder import Finder
from gzattn.masks.methods.base import LINK, LOCAL
from gzattn.masks.methods.links import LZ

SCORED_BYTES = 2**17  # of each validation document
HISTORY, BEFORE, AFTER = 2**16, 12, 12  # for DeepWindows


class TwoLinkHeads(LZ, name="lz-two-heads"):
    def roles(self, heads):
        return [LOCAL] * (heads - 2) + [LINK] * 2


class NoPrior(LZ, name="lz-no-prior"):
    factor = 0.0

    def follow(self, items, role):
        keys, priors, matches = super().follow(items, role)
        priors[np.isfinite(priors)] *= self.factor
        return keys, priors, matches


class DoublePrior(NoPrior, name="lz-double-prior"):
    factor = 2.0


class DeepWindows(batches.TrainingWindows):
    """Every fourth window keeps only its last quarter. Before that stand excerpts from the text
    that precedes it, around the places to which that quarter has its longest links."""

    def __getitem__(self, number):
        if number % 4:
            return super().__getitem__(number)
        kept = self.length // 4
        stop = HISTORY + batches.mix("deep", number) % (self._corpus.size - HISTORY)
        text = np.frombuffer(self._corpus.read(stop - HISTORY, stop), np.uint8)
        keys, matches = (x[-kept:, 1:].ravel() for x in Finder(8, 3, 0, text.dtype).extend(text))
        chosen, room = np.zeros(HISTORY - kept, bool), self.length + 1 - kept
        for key in keys[np.argsort(-matches.astype(int), kind="stable")]:
            if BEFORE <= key < len(chosen) and not chosen[key] and room >= BEFORE + AFTER:
                room -= np.count_nonzero(~chosen[key - BEFORE : key + AFTER])
                chosen[key - BEFORE : key + AFTER] = True
        chosen[np.flatnonzero(~chosen)[::-1][:room]] = True
        return text[:-kept][chosen].tobytes() + text[-kept:].tobytes()


VARIATIONS = {
    "lz": {},
    "min_match=2": {"min_match": 2},
    "sequences of 4,096": {"seq_len": 4096, "batch_size": 1},
    "deep windows": {},
    "links=16": {"links": 16},
    "two link heads": {"method": "lz-two-heads"},
    "twice the prior": {"method": "lz-double-prior"},
    "local": {"method": "local"},
    "lz-random": {"method": "lz-random"},
    "no prior": {"method": "lz-no-prior"},
    "links=4": {"links": 4},
    "min_match=4": {"min_match": 4},
}


def beginnings(folder: Path, into: Path) -> Corpus:
    corpus = open_corpus([str(folder)])
    for number, (start, stop) in enumerate(zip(corpus.offsets, corpus.offsets[1:], strict=False)):
        text = corpus.read(start, min(stop, start + SCORED_BYTES))
        (into / f"{number:05}.txt").write_text(text.decode(errors="ignore"), encoding="utf-8")
    return open_corpus([str(into)])


def measure(name: str, train: Corpus, validation: Corpus, steps: int) -> dict:
    settings = Settings.resolve(**{"method": "lz", "layers": 2, "steps": steps} | VARIATIONS[name])
    trainer = Trainer(settings, train, join("cpu"), "fp32")
    if name == "deep windows":
        trainer.windows = DeepWindows(train, settings.seq_len, settings.seed)
    for step, batch in enumerate(trainer.batches(range(1, steps + 1)), 1):
        trainer.step(step, batch)
    result = score(trainer.model, validation, whole=True)
    documents = [(own.bytes, own.bpb) for own in result.documents]
    return {"name": name, "steps": steps, "bpb": result.bpb, "documents": documents}


def difference(row: dict, base: dict) -> str:
    """With its standard error, paired over documents."""
    (sizes, ours), (_, theirs) = (np.array(x["documents"]).T for x in (row, base))
    mean = row["bpb"] - base["bpb"]
    spread = ((sizes * (ours - theirs - mean)) ** 2).sum() * len(sizes) / max(len(sizes) - 1, 1)
    return f"{mean:+.3f} ± {spread**0.5 / sizes.sum():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--only", nargs="+", choices=VARIATIONS, default=list(VARIATIONS))
    args = parser.parse_args()
    hardware.keep_freed_memory()
    args.out.touch()
    rows = map(json.loads, args.out.read_text().splitlines())
    done = {row["name"]: row for row in rows if row["steps"] == args.steps}
    train = open_corpus([str(args.folder / "train")])
    with tempfile.TemporaryDirectory() as scratch:
        validation = beginnings(args.folder / "validation", Path(scratch))
    for name in dict.fromkeys(["lz", *args.only]):
        if name not in done:
            done[name] = measure(name, train, validation, args.steps)
            with args.out.open("a") as file:
                print(json.dumps(done[name]), file=file)
        print(f"{name:20}{done[name]['bpb']:.3f}  {difference(done[name], done['lz'])}", flush=True)


if __name__ == "__main__":
    main()
