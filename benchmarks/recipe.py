"""What the presets fast and fast-long score, and which of their parts earns what.

    python benchmarks/recipe.py books=FOLDER code=FOLDER --out docs/study/recipe --runs RUNS

Each FOLDER holds train, validation and test. Every run leaves a JSON file in --out and its
checkpoint in --runs, so the script can be stopped and started again, and several copies of it share
the work. It ends by printing the tables of docs/results-lz.md. Without folders it only does that.
"""

import argparse
import functools
import itertools
import json
import shutil
import statistics
from pathlib import Path

import filelock
import numpy as np

from gzattn.files import write_file
from gzattn.intervals import t_quantile
from gzattn.lab.machine import hardware_kind
from gzattn.lab.studies.links import measure
from gzattn.lab.studies.links.plan import reaches
from gzattn.lm import training
from gzattn.lm.data import ReadOptions, open_corpus
from gzattn.lm.run_files import CHECKPOINT
from gzattn.lm.training.hardware import keep_freed_memory
from gzattn.lm.training.world import join

FAST = {"preset": "fast", "precision": "fp32", "eval_every": 0, "eval_chunks": 1}
CORPORA = ("books", "code")
LONG = {  # the code is a sixth of the books, so it is read more than once
    ("books", "long"): {},
    ("code", "long"): {"steps": 3000, "ngram_rows": 2**20},
    ("code", "long small table"): {"steps": 4000, "ngram_rows": 2**15},
}
RIVALS = {
    "lz": {},
    "local": {"method": "local"},
    "dense": {"method": "dense"},
}
# A run this short has no earlier text unless it asks for it.
SHORT = {"steps": 120, "vote_context": training.PRESETS["fast"]["vote_context"]}
SEEDS = (42, 43, 44)
ABLATIONS = {
    "nothing": {},
    "votes": {"votes": False},
    "link attention": {"link_attention": False},
    "both": {"method": "local"},
    "earlier text in training": {"vote_context": 0},
    "learned bias": {"link_bias": False},
    "n-grams": {"ngram_rows": 0},
    "Muon": {"optimizer": "adamw"},
    "wsd": {"schedule": "cosine"},
    "more and shorter links": {"links": 8, "min_match": 3},
}
LABELS = {"both": "votes and link attention", "wsd": "the hold in the schedule"}
ON_CODE = ("nothing", "votes", "link attention")
WIDTHS, SIZE_STEPS = (64, 128, 256), 300


class Corpus:
    def __init__(self, name, folder, out, runs):
        self.name, self.folder, self.out, self.runs = name, Path(folder), out, runs

    def open(self, split):
        return open_corpus([str(self.folder / split)], ReadOptions())

    def sample(self, size):
        """The beginnings of the first validation documents, about twice `size` in all."""
        return measure.documents(self.open("validation"), size, 2 * size)

    def once(self, name, make, wait=False):
        """The record of `make`, unless another process is at work on it."""
        path = self.out / f"{self.name}-{name.replace(' ', '-')}.json"
        try:
            with filelock.FileLock(self.runs / f"{path.stem}.lock", timeout=-1 if wait else 0):
                if not path.exists():
                    record = {"version": 1, "hardware": hardware_kind(join("cpu"), "fp32")}
                    write_file(path, json.dumps(record | make(self.runs / path.stem)).encode())
                    print(path.stem, "is done", flush=True)
        except filelock.Timeout:
            return None
        return json.loads(path.read_text())

    def run(self, name, given, score, keep=False):
        def make(folder):
            sources = {"data": self.folder / "train", "validation": self.folder / "validation"}
            resume = (folder / CHECKPOINT).exists()
            header = training.train(folder, resume=resume, device="cpu", **FAST | given | sources)
            count = sum(own.numel() for own in training.load(folder).parameters())
            record = {"settings": FAST | given, "parameters": count, "bytes": header.bytes}
            record |= {"seconds": round(header.seconds)} | score(folder)
            if not keep:
                shutil.rmtree(folder)
            return record

        self.once(name, make)

    def pace(self, name, arms):
        """The seconds of a step. The arms take turns, so a busy machine hits them all alike."""
        arms = {arm: FAST | given for arm, given in arms.items()}
        timed = functools.partial(
            measure.step_seconds, arms, self.open("train"), join("cpu"), "fp32"
        )
        return self.once(name, lambda _: {"steps": timed()}, wait=True)["steps"]


def read(run, texts, **mask):
    model = training.load(run, **mask).fuse()
    return (measure.read(model, text, "fp32") for text in texts)


def plain(run, texts, **mask):
    evidence = list(read(run, texts, **mask))
    bits = [measure.bits(-own.log_target) for own in evidence]
    return {"bytes": [len(own.target) for own in evidence], "bits": bits}


def long_run(corpus):
    def score(run):
        scores = {"test": plain(run, measure.documents(corpus.open("test")))}
        if corpus.name == "books":  # the second validation book has 493 KB
            book = measure.documents(corpus.open("validation"))[1:2]
            limits = [*reaches(2 * book[0].size), 0]
            scores["reach"] = {n: bpb(plain(run, book, reach=n)) for n in limits}
        return scores

    for (owner, name), given in LONG.items():
        if owner == corpus.name:
            corpus.run(name, {"preset": "fast-long", **given}, score, keep=True)


def rivals(corpus):
    """Each gets the steps that fit into the time of `fast`."""

    def score(run):
        texts = measure.documents(corpus.open("test"))
        if training.load(run).config.uses_votes:
            return {"test": plain(run, texts)}
        weights = measure.tuned_scores(list(read(run, corpus.sample(2**17))))[1]
        return {"test": vars(measure.scores(read(run, texts), weights))}

    seconds = corpus.pace("pace of rivals", RIVALS)
    for name, given in RIVALS.items():
        steps = round(training.PRESETS["fast"]["steps"] * seconds["lz"] / seconds[name])
        corpus.run(f"rival {name}", given | {"steps": steps}, score, keep=True)


def ablations(corpus):
    def score(run):
        return {"validation": plain(run, corpus.sample(2**16))}

    parts = {name: ABLATIONS[name] for name in (ABLATIONS if corpus.name == "books" else ON_CODE)}
    if corpus.name == "books":
        corpus.pace("pace of parts", parts)
    for seed, (name, given) in itertools.product(SEEDS, parts.items()):
        corpus.run(f"without {name} {seed}", SHORT | given | {"seed": seed}, score)


def sizes(corpus):
    def score(run):
        if training.load(run).config.uses_votes:
            return {"validation": plain(run, corpus.sample(2**16))}
        return {"validation": vars(measure.tuned_scores(list(read(run, corpus.sample(2**16))))[0])}

    for dim, method in itertools.product(WIDTHS if corpus.name == "books" else (), ("lz", "dense")):
        given = {"dim": dim, "ffn": 3 * dim, "method": method, "steps": SIZE_STEPS}
        corpus.run(f"size {dim} {method}", given, score)


PARTS = {part.__name__: part for part in (long_run, rivals, ablations, sizes)}


def bpb(scores, key="bits"):
    return round(sum(scores[key]) / sum(scores["bytes"]), 6)


def over_seeds(differences):
    half = (
        t_quantile(len(differences) - 1) * statistics.stdev(differences) / len(differences) ** 0.5
    )
    return f"{statistics.mean(differences):+.3f} ± {half:.3f}"


def over_documents(scores, key, base):
    """The difference in bits per byte, paired over the documents."""
    size, gaps = np.array(scores["bytes"]), np.subtract(scores[key], base["bits"])
    mean, count = gaps.sum() / size.sum(), len(size)
    error = (((gaps - mean * size) ** 2).sum() * count / (count - 1)) ** 0.5 / size.sum()
    return f"{mean:+.3f} ± {t_quantile(count - 1) * error:.3f}"


def tables(out):
    """Each is a list of rows. One whose runs are not all done is left out."""

    def record(*name):
        return json.loads((out / f"{'-'.join(map(str, name)).replace(' ', '-')}.json").read_text())

    def long_runs():
        yield "Corpus", "Parameters", "MB trained on", "Minutes", "Bits per byte"
        for name, run in LONG:
            own = record(name, run)
            sizes = f"{own['parameters']:,}", f"{own['bytes'] / 1e6:.1f}"
            yield name, *sizes, round(own["seconds"] / 60), f"{bpb(own['test']):.3f}"

    def reach():
        scores = record("books long")["reach"]
        yield "Reach", *(f"{int(n):,}" if int(n) else "no limit" for n in scores)
        yield "Bits per byte", *(f"{score:.3f}" for score in scores.values())

    def equal_time():
        yield "Model", "Books", "Minus `lz`", "Source code", "Minus `lz`"
        rows = [(name, "bits") for name in RIVALS] + [(n, "mixed_bits") for n in ("local", "dense")]
        for name, key in rows:
            cells = []
            for corpus in CORPORA:
                own, base = (record(corpus, "rival", n)["test"] for n in (name, "lz"))
                cells += [
                    f"{bpb(own, key):.3f}",
                    "" if own == base else over_documents(own, key, base),
                ]
            yield f"`{name}`" + " and the match model" * (key != "bits"), *cells

    def parts():
        def scores(corpus, name):
            return np.array([bpb(record(corpus, "without", name, n)["validation"]) for n in SEEDS])

        def cell(corpus, name):
            if name == "nothing":
                return f"{scores(corpus, name).mean():.3f}"
            return over_seeds(scores(corpus, name) - scores(corpus, "nothing"))

        seconds = record("books pace of parts")["steps"]
        yield "Taken out", "Books", "Source code", "Time of a step"
        for name in ABLATIONS:
            on_code = cell("code", name) if name in ON_CODE else ""
            label = LABELS.get(name, name)
            yield label, cell("books", name), on_code, f"{seconds[name] / seconds['nothing']:.2f}"

    def by_size():
        yield "Width", "Parameters", "`lz`", "`dense`", "Lead", "With the match model", "Lead"
        for dim in WIDTHS:
            ours, dense = (record("books size", dim, method) for method in ("lz", "dense"))
            own, cells = bpb(ours["validation"]), []
            for key in ("bits", "mixed_bits"):
                cells += [score := bpb(dense["validation"], key), score - own]
            yield dim, f"{ours['parameters']:,}", *(f"{x:.3f}" for x in (own, *cells))

    for table in (long_runs, reach, equal_time, parts, by_size):
        try:
            yield [list(map(str, row)) for row in table()]
        except FileNotFoundError as error:
            print(f"{table.__name__} still needs {error.filename}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpora", nargs="*", metavar="NAME=FOLDER", help="books, code or both")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--runs", type=Path, default=Path("runs/recipe"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    keep_freed_memory()
    corpora = [Corpus(*pair.split("=", 1), given.out, given.runs) for pair in given.corpora]
    for part, corpus in itertools.product(given.parts, corpora):
        PARTS[part](corpus)
    for head, *rows in tables(given.out):
        lines = [head, ["---", *["--:"] * (len(head) - 1)], *rows]
        print(*(f"| {' | '.join(cells)} |" for cells in lines), "", sep="\n")


if __name__ == "__main__":
    main()
