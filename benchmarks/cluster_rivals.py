"""Quality against work at 8,192 tokens: clusters, their rivals, and two parts taken out.

    python benchmarks/cluster_rivals.py BOOKS CODE results.json clusters.png

To be affordable, only the last queries are sparse, over a cache that dense attention made: 512 in a
passage, and the question with its answer in RULER's tasks. That spares every method the errors
that would build up in its cache. `gzattn check` measures our rule with every query sparse.

Work is a share of dense attention's, for the same queries. It counts bytes, and every
rule holds what it ranks by in 16 bits. An answer is right if each of its tokens is the likeliest,
given the right tokens before it.
"""

import json
from collections import defaultdict
from pathlib import Path

import cyclopts
import numpy as np
import torch
from cluster_rivals_rules import ABLATIONS, AT_EQUAL_WORK, OURS, RIVALS, SWEEPS, Ours
from cluster_rivals_tasks import PASSAGES, RULER, passage
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer, DynamicCache

import gzattn
from gzattn.lm.files import write_file

VERSION = 1
STOCK = "stock"
MEASURES = {"text_kl": "KL on text", "answer_kl": "KL at the answers"}


class Reader:
    """A model that has read a prefix densely, and goes on from there under any rule."""

    def __init__(self, model, prefix):
        self.model, self.cache = model, DynamicCache()
        mask = gzattn.build_mask(torch.tensor([prefix]), "dense", 1)
        self._feed(prefix, lambda q, k, v, scale: (gzattn.attention(q, k, v, mask, scale), 0), 1)

    def _feed(self, ids, rule, logits_to_keep=0):
        """The logits, and each layer's work. Without a rule, attention is the model's own."""
        work = []

        def attention(module, q, k, v, mask, scaling, **_):
            out, own = rule(q, k, v, scaling)
            work.append(own)
            return out.transpose(1, 2), None

        AttentionInterface.register("rule", attention)
        self.model.set_attn_implementation("rule" if rule else "sdpa")
        fed = self.model(torch.tensor([ids]), cache=self.cache, logits_to_keep=logits_to_keep)
        return fed.logits[0], work

    def read(self, ids, rule=None):
        """The log-probabilities after each of `ids`, and the share of work."""
        first = self.cache.get_seq_length()
        logits, work = self._feed(ids, rule)
        self.cache.crop(-len(ids))
        dense = sum(range(first + 1, first + len(ids) + 1))
        return logits.log_softmax(1), np.mean(work) / dense if rule else 1.0


def measure(reader, endings, stock, rule):
    """Lists of values: one for each ending, or for each answer."""
    found = defaultdict(list)
    for ending, (p, _) in zip(endings, stock, strict=True):
        q, work = reader.read(ending.ids, rule) if rule else (p, 1.0)
        kl, right = (p.exp() * (p - q)).sum(1), q.argmax(1)[:-1] == torch.tensor(ending.ids[1:])
        found["work"].append(work)
        if ending.text:
            found["text_kl"].append(kl[list(ending.text)].mean().item())
        for answer in ending.answers:
            before = slice(answer.start - 1, answer.stop - 1)
            found["answer_kl"].append(kl[before].sum().item())
            found["right"].append(right[before].all().item())
    return {name: [round(float(x), 5) for x in values] for name, values in found.items()}


def run(model, trial, rules, results, save):
    """Adds to a trial's `results` those of the rules that it lacks."""
    named = {STOCK: None} | {repr(rule): rule for rule in rules}
    if missing := [name for name in named if name not in results]:
        reader = Reader(model, trial.prefix)
        stock = [reader.read(ending.ids) for ending in trial.endings]
        for name in missing:
            results[name] = measure(reader, trial.endings, stock, named[name])
            save()


def pooled(trials, rule, name):
    return [x for results in trials for x in results[repr(rule) if rule else STOCK][name]]


def curve(trials, rules, name):
    """The mean work and the mean of a measure, for each rule of a sweep."""
    points = [[np.mean(pooled(trials, rule, own)) for own in ("work", name)] for rule in rules]
    return np.array(sorted(points)).T


def passage_table(trials):
    """Each curve at the work of our default, interpolated between its neighbouring points."""
    work, stock = np.mean(pooled(trials, Ours(), "work")), pooled(trials, None, "right")
    right = f"Answers right (stock: {sum(stock):.0f} of {len(stock)})"
    lines = [f"| At {work:.1%} of the work | {' | '.join(MEASURES.values())} | {right} |"]
    lines.append("|---|--:|--:|--:|")
    for method, rules in SWEEPS.items():
        cells = []
        for name in MEASURES:
            x, y = np.log(curve(trials, rules, name))
            cells.append(f"{np.exp(np.interp(np.log(work), x, y, np.nan, np.nan)):.4f}")
        right = np.interp(work, *curve(trials, rules, "right"), np.nan, np.nan) * len(stock)
        lines.append(f"| {method} | {' | '.join(cells)} | {right:.1f} |")
    return "\n".join(lines)


def ruler_table(tasks):
    lines = [f"| Right (KL, work) | {' | '.join(tasks)} |", "|---|" + "--:|" * len(tasks)]
    for method, rule in ({STOCK: None} | AT_EQUAL_WORK).items():
        cells = []
        for trials in tasks.values():
            right, kl, work = (pooled(trials, rule, x) for x in ("right", "answer_kl", "work"))
            cells.append(
                f"{sum(right):.0f} of {len(right)} ({np.mean(kl):.3f}, {np.mean(work):.0%})"
            )
        lines.append(f"| {method} | {' | '.join(cells)} |")
    return "\n".join(lines)


def draw(trials, title, path):
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(2, 2, sharex=True, sharey="col")
    for row, others in zip(grid, (RIVALS, ABLATIONS), strict=True):
        for axes, (name, label) in zip(row, MEASURES.items(), strict=True):
            axes.loglog(*curve(trials, SWEEPS[OURS], name), "o-", color="black", label=OURS)
            axes.plot(*curve(trials, [Ours()], name), "k*", markersize=14, label="its default")
            for (method, rules), marker in zip(others.items(), "sD^vPX", strict=False):
                axes.plot(*curve(trials, rules, name), marker=marker, label=method)
            axes.set(ylabel=label, xticks=[0.06, 0.09, 0.13, 0.2, 0.3])
            axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.grid(alpha=0.3)
        row[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for axes in grid[1]:
        axes.set_xlabel("work, as a share of dense attention's")
    figure.savefig(path, dpi=110)


@torch.inference_mode()
def main(
    books: Path,
    code: Path,
    out: Path,
    figure: Path,
    model: str = "HuggingFaceTB/SmolLM2-135M-Instruct",
    passages: int = PASSAGES,
    samples: int = 3,
):
    """Prints two tables in Markdown, and draws the figure.

    Args:
        books: A folder of .txt files with prose.
        code: A folder of .txt files with source code.
        out: The results, as JSON. Each is saved at once, and a later run goes on from them,
            also with more passages or samples.
        figure: The picture to write.
        model: One that was trained on 8,192 tokens or more, and has no sliding window.
        passages: How many to take from each folder, 1 or 2.
        samples: How many contexts to make for each of RULER's tasks.
    """
    folders = {"books": books, "code": code}
    files = {kind: sorted(folder.glob("*.txt")) for kind, folder in folders.items()}
    if not all(files.values()):
        raise SystemExit("both folders need .txt files")
    if not 1 <= passages <= PASSAGES or samples < 1:
        raise SystemExit(f"take 1 to {PASSAGES} passages, and at least one sample")
    texts = {kind: [path.read_text("utf-8") for path in own] for kind, own in files.items()}
    setup = {"version": VERSION, "model": model}
    setup["characters"] = {kind: sum(map(len, own)) for kind, own in texts.items()}
    stored = json.loads(out.read_text()) if out.exists() else {"setup": setup, "trials": {}}
    if stored["setup"] != setup:
        raise SystemExit(f"{out} was made with {stored['setup']}: choose another file")
    out.parent.mkdir(parents=True, exist_ok=True)
    tokenizer = AutoTokenizer.from_pretrained(model)
    network = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)

    def results(name, trial, rules):
        own = stored["trials"].setdefault(name, {})
        run(network, trial, rules, own, lambda: write_file(out, json.dumps(stored).encode()))
        return own

    swept, read = [rule for rules in SWEEPS.values() for rule in rules], []
    for n in range(passages):
        for kind, own in texts.items():
            read.append(results(f"{kind} {n}", passage(tokenizer, own, n), swept))
    title = (
        f"{model.split('/')[-1]} at 8,192 tokens: {len(read)} passages, the last 512 queries sparse"
    )
    draw(read, title, figure)
    print(passage_table(read), end="\n\n", flush=True)
    tasks = defaultdict(list)
    for n in range(samples):
        for task, make in RULER.items():
            trial = make(tokenizer, texts["books"], n)
            tasks[task].append(results(f"{task} {n}", trial, AT_EQUAL_WORK.values()))
    print(ruler_table(tasks))


if __name__ == "__main__":
    cyclopts.run(main)
