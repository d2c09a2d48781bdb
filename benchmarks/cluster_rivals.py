"""Our rule beside Quest, Twilight and a 4-bit cache, at equal bytes read.

    python benchmarks/cluster_rivals.py BOOKS [--tokens 8192] > results.jsonl

Dense attention reads a passage of `gzattn check` once. Each rule then goes on from that cache, over
the last tokens of the text and the questions, and prints the figures of `check` as a line of JSON.
That spares every rule the errors that would build up in a cache of its own.

`work` is the share of the bytes that dense attention reads from a 16-bit cache. It is counted for
each query head apart. Heads that share keys could share their reads: all of them in a dense or a
4-bit cache, and only some under a rule that chooses.
"""

import json
from collections import defaultdict
from pathlib import Path

import cyclopts
import torch
from cluster_rivals_rules import FITTED, UNFITTED, Dense, Ours, Sample
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer

from gzattn.check import quality
from gzattn.check.passages import cut, plant
from gzattn.check.report import figures
from gzattn.hf.checking import Side

VERSION = 2
TEXT = 192  # tokens that each rule reads before the questions
SAMPLED_EVERY = 13  # rows; a prime, so that the heads get different queries


class Reader:
    """A model that has read most of a passage densely, and goes on from there under any rule."""

    def __init__(self, model, passage, first):
        AttentionInterface.register("rule", self._attend)
        model.set_attn_implementation("rule")
        self.side, self._rule = Side(model, None, None), None
        self.passage, self._first = passage.sampled(len(passage.body), first), first
        self._cache = self.side.feed(passage.body[:first]).cache

    def _attend(self, module, q, k, v, mask, scaling, **_):
        if self._rule is None:
            return AttentionInterface()["sdpa"](module, q, k, v, None, scaling=scaling)
        rows, length = q[0].reshape(k.shape[1], -1, q.shape[3]), k.shape[2]
        positions = torch.arange(length - q.shape[2], length).repeat(q.shape[1] // k.shape[1])
        rule = self._rule if module.layer_idx >= self._rule.dense_layers else Dense()
        out, work = rule(rows, k[0], v[0], positions, scaling)
        self._work += torch.tensor([work, (positions + 1.0).mean()]) * q.shape[2]
        few = rows[:, ::SAMPLED_EVERY].clone(), k[0], positions[::SAMPLED_EVERY]
        self.samples.append(Sample(module.layer_idx, *few, scaling))
        return out.view(q.shape).transpose(1, 2), None

    def read(self, rule):
        """The reading, and the share of work. It leaves `samples` of its calls."""
        self._rule, self._work, self.samples = rule, torch.zeros(2), []
        rest = self.passage.body[self._first :]
        fed = self.side.feed(rest, self._cache, [n - self._first for n in self.passage.own])
        reading = quality.read(self.side, self.passage, fed)
        self._cache.crop(-len(rest))
        self._rule = None
        return reading, (self._work[0] / self._work[1]).item()

    def measure(self, rule, dense):
        (reading, work), samples = self.read(rule), defaultdict(list)
        quality.compare(self.side, self.passage, dense, reading, "reporting", samples)
        return {"rule": repr(rule), "work": work, **figures(samples)}


@torch.no_grad()
def main(books: Path, model: str = "ibm-granite/granite-4.0-350m", tokens: int = 8192):
    """`books` is a folder of .txt files with prose. The model must have no sliding window."""
    texts = [path.read_text("utf-8") for path in sorted(books.glob("*.txt"))]
    tokenizer = AutoTokenizer.from_pretrained(model)
    passage = plant(tokenizer, cut(tokenizer, texts, tokens, 1)[0], 0, 1, ["reporting"])
    network = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    reader = Reader(network, passage, len(passage.body) - TEXT)
    dense, _ = reader.read(Dense())
    setup = {"version": VERSION, "model": model, "tokens": tokens, "text": TEXT}
    ours = reader.measure(Ours(), dense)
    print(json.dumps(ours | setup), flush=True)
    for rule in [rival.fitted(ours["work"], reader.samples) for rival in FITTED] + UNFITTED:
        print(json.dumps(reader.measure(rule, dense) | setup), flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
