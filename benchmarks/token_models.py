"""Do links help a model of tokens? lz, local and dense attention, each with and without votes.

    python benchmarks/token_models.py books=FOLDER code=FOLDER --out results.jsonl

Each FOLDER holds train, validation and test. The script learns a BPE vocabulary from the first,
trains the blocks of examples/llama.py once for each arm and seed, and prints a table of bits per
byte. Finished runs are read back from --out, so it can be stopped and started again. Choose
settings with --split validation. It needs the package `tokenizers`, which the hf extra brings.
"""

import argparse
import functools
import itertools
import json
import math
import runpy
import statistics
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from tokenizers import ByteLevelBPETokenizer
from torch import nn

import gzattn
from gzattn.intervals import t_quantile
from gzattn.lm.training.hardware import keep_freed_memory

LLAMA = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "llama.py"))
DIM, HEADS, KV_HEADS, LAYERS = (LLAMA[name] for name in ("DIM", "HEADS", "KV_HEADS", "LAYERS"))
VOCABULARY, LENGTH, BATCH, BLOCK_SIZE = 4096, 512, 1, 32
EXCERPT_BYTES, SCORED_TOKENS = 2**16, 2**12  # of each document, and of each scored excerpt
CONTEXTS = (64, 2**12)  # the length of a training window's context is log-uniform between these
LINKS = {"min_match": 1, "fade": LENGTH}
ARMS = list(itertools.product(("lz", "local", "dense"), (False, True)))


class Corpus:
    def __init__(self, folder, split):
        train, scored = (self.read(folder / name) for name in ("train", split))
        bpe = ByteLevelBPETokenizer()
        bpe.train_from_iterator(train, VOCABULARY, show_progress=False)
        self.train, self.scored = (
            [torch.tensor(bpe.encode(text).ids) for text in texts] for texts in (train, scored)
        )
        self.scored = [ids[: SCORED_TOKENS + 1] for ids in self.scored if len(ids) > 1]
        # This tokenizer spells each byte as one character. A document's first token is not scored.
        sizes = torch.tensor([len(bpe.id_to_token(n)) for n in range(bpe.get_vocab_size())])
        self.scored_bytes = sum(int(sizes[ids[1:]].sum()) for ids in self.scored)
        self.starts = np.cumsum([0, *(max(len(ids) - LENGTH, 0) for ids in self.train)])

    @staticmethod
    def read(folder):
        """The middle of each document, since a book's title pages are not like its text."""
        texts = (path.read_bytes() for path in sorted(folder.iterdir()) if path.is_file())
        middles = (text[max(len(text) - EXCERPT_BYTES, 0) // 2 :][:EXCERPT_BYTES] for text in texts)
        return [middle.decode(errors="ignore") for middle in middles]

    def window(self, random):
        """LENGTH + 1 tokens of one document, and some of the text before them."""
        place = random.integers(self.starts[-1])
        number = self.starts.searchsorted(place, side="right") - 1
        ids, start = self.train[number], place - self.starts[number]
        before = int(math.exp(random.uniform(*np.log(CONTEXTS))))
        return ids[start : start + LENGTH + 1], ids[max(start - before, 0) : start]


class Model(nn.Module):
    """With one seed, all arms start from the same weights."""

    def __init__(self, method, votes):
        super().__init__()
        self.settings = {"method": method, "heads": HEADS, "kv_heads": KV_HEADS}
        self.settings |= {"block_size": BLOCK_SIZE} | (LINKS if method == "lz" else {})
        self.tokens = nn.Embedding(VOCABULARY, DIM)
        nn.init.normal_(self.tokens.weight, std=DIM**-0.5)
        self.blocks = nn.ModuleList(LLAMA["Block"]() for _ in range(LAYERS))
        self.norm = nn.RMSNorm(DIM)
        self.votes = gzattn.nn.LinkVotes(VOCABULARY, DIM, inplace=True) if votes else None

    @torch.autocast("cpu", torch.bfloat16)
    def hidden(self, ids):
        mask = gzattn.build_mask(ids, **self.settings)
        angles = LLAMA["rotary_angles"](torch.arange(ids.shape[1]), mask.link_heads)
        x = self.tokens(ids)
        for block in self.blocks:
            x = block(x, angles, functools.partial(gzattn.attention, mask=mask))
        return self.norm(x)

    def loss(self, ids, hidden, context):
        """In nats, summed over all but the first of `ids`."""
        logits = F.linear(hidden.bfloat16(), self.tokens.weight.bfloat16()).float()
        if self.votes:
            mask = gzattn.build_mask(ids[:, :-1], "lz", 1, context=context, **LINKS)
            logits = self.votes(logits, hidden, mask)
        return F.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten(), reduction="sum")


def train(corpus, method, votes, seed, steps, rate):
    """With one seed, all arms see the same windows. The rate warms up, holds, and then decays."""
    torch.manual_seed(seed)
    model, random = Model(method, votes), np.random.default_rng(seed)
    optimizer = torch.optim.AdamW(model.parameters(), rate, (0.9, 0.95), fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * min(
            20 * (step + 1) / steps, 1, 3 - 3 * step / steps
        )
        windows, context = zip(*(corpus.window(random) for _ in range(BATCH)), strict=True)
        ids = torch.stack(windows)
        optimizer.zero_grad()
        (model.loss(ids, model.hidden(ids[:, :-1]), context) / (BATCH * LENGTH)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    return model


@torch.no_grad()
def score(model, corpus):
    """Bits per byte, with votes from the window alone and from all of the document before it."""
    nats = {"window": 0.0, "document": 0.0}
    for document in corpus.scored:
        for start in range(0, len(document) - 1, LENGTH):
            ids = document[None, start : start + LENGTH + 1]
            hidden = model.hidden(ids[:, :-1])
            loss = model.loss(ids, hidden, None).item()
            nats["window"] += loss
            if model.votes and start:
                loss = model.loss(ids, hidden, [document[:start]]).item()
            nats["document"] += loss
    return {name: total / math.log(2) / corpus.scored_bytes for name, total in nats.items()}


def interval(values, sign=""):
    """The mean, and the half width of its 95% interval over the seeds."""
    mean, count = f"{statistics.mean(values):{sign}.3f}", len(values)
    if count == 1:
        return mean
    return f"{mean} ± {t_quantile(count - 1) * statistics.stdev(values) / count**0.5:.3f}"


def table(runs, corpora, seeds):
    """`runs` maps (corpus, method, votes, seed) to its result. Differences are paired by seed."""
    head = [cell for name in corpora for cell in (name, "against `local`")]
    lines = [["Attention", "Votes from", *head], ["---"] * 2 + ["--:"] * len(head)]
    sources = ((False, "window"), (True, "window"), (True, "document"))
    for (votes, source), method in itertools.product(sources, ("local", "dense", "lz")):
        cells = [f"`{method}`", f"the {source}" if votes else "nowhere"]
        for name in corpora:
            own = np.array([runs[name, method, votes, seed][source] for seed in seeds])
            base = np.array([runs[name, "local", False, seed][source] for seed in seeds])
            cells += [interval(own), interval(own - base, "+") if (own != base).any() else ""]
        lines.append(cells)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpora", nargs="+", metavar="NAME=FOLDER")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--rate", type=float, default=1e-2)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    keep_freed_memory()
    folders = dict(pair.split("=", 1) for pair in given.corpora)
    shared = {"version": 1, "split": given.split, "steps": given.steps, "rate": given.rate}
    stored = map(json.loads, given.out.read_text().splitlines() if given.out.exists() else ())
    keys = ("corpus", "method", "votes", "seed")
    runs = {tuple(map(run.get, keys)): run for run in stored if shared.items() <= run.items()}
    load = functools.cache(lambda name: Corpus(Path(folders[name]), given.split))
    for seed, name, (method, votes) in itertools.product(range(given.seeds), folders, ARMS):
        if (key := (name, method, votes, seed)) not in runs:
            corpus, start = load(name), time.process_time()
            result = score(train(corpus, method, votes, seed, given.steps, given.rate), corpus)
            result |= {"bytes": corpus.scored_bytes, "seconds": round(time.process_time() - start)}
            runs[key] = shared | dict(zip(keys, key, strict=True)) | result
            with given.out.open("a") as file:
                print(json.dumps(runs[key]), file=file)
    print(table(runs, folders, range(given.seeds)))


if __name__ == "__main__":
    main()
