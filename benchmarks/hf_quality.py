"""A pretrained model's perplexity and recall under each mask, without retraining, in Markdown."""

import json
import math
import random
import sys
import sysconfig
import warnings
from pathlib import Path

import cyclopts
import numpy as np
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM, AutoTokenizer, logging

import gzattn.hf
from gzattn.hf.scores import TokenScorer
from gzattn.hf.vocabulary import token_bytes
from gzattn.lab.studies.report.stats import Estimate
from gzattn.masks import MaskConfig, mask_from_scores

BLOCK, OPENED = 32, 4
# From `lz` to the last row but one, a query visits seven blocks, of which one is the first. The
# exception has smaller blocks, and opens as many as keep it under 42% of the pairs at 1,024 tokens.
MASKS = {
    "dense": {"method": "dense"},
    "`lz`": {"method": "lz"},
    "`lz` with blocks of 8, 17 opened": {"method": "lz", "block_size": 8, "open_blocks": 17},
    "opened blocks alone (MoBA)": {"method": "local", "open_blocks": OPENED},
    "window of 5 (StreamingLLM)": {"method": "local", "window": 1 + OPENED},
    "`gzip-topk`": {"method": "gzip-topk"},
    "`gzip-topk` by `hash`": {"method": "gzip-topk", "scorer": "hash"},
    "`lz` without links": {"method": "local", "summaries": True, "open_blocks": OPENED},
    "`lz` without summaries": {"method": "lz", "summaries": False},
    "`lz` with a window of 5 for its opened blocks": {
        "method": "lz",
        "open_blocks": 0,
        "window": 1 + OPENED,
    },
    "the paper's mask": {"method": "gzip", "sinks": 0, "split_heads": True},
}
RIVALS = [  # whose perplexities are also compared with each other
    ("`lz`", "opened blocks alone (MoBA)"),
    ("`gzip-topk`", "window of 5 (StreamingLLM)"),
    ("`gzip-topk`", "`gzip-topk` by `hash`"),
]
TASKS = {
    "books": ["Perplexity: books"],
    "code": ["Perplexity: code"],
    "recall": ["Recall: numbers", "Recall: words"],
}
WORDS = """apple river window garden horse silver winter candle forest bridge paper mountain table
orange doctor island basket yellow market castle summer bottle engine feather kitchen morning
pocket rabbit shadow thunder valley wagon butter corner dinner finger hammer ladder mirror pencil"""
SECRET_ITEMS = 4
OWNERS = ("king", "captain", "miller", "priest")


def passages(paths, tokenizer, count, tokens, prose):
    """From the middle of each of `count` evenly spaced files, among those that are long enough."""
    texts = [path.read_text(encoding="utf-8") for path in sorted(paths)]
    texts = [" ".join(text.split()) if prose else text for text in texts]
    texts = [text for text in texts if len(text) >= 16 * tokens]
    if not 2 <= count <= len(texts):
        sys.exit(f"{len(texts)} files are long enough: ask for at least 2 and at most that many")
    chosen = [texts[n * len(texts) // count] for n in range(count)]
    cuts = [text[len(text) // 2 :][: 8 * tokens] for text in chosen]
    return [tokenizer(cut, truncation=True, max_length=tokens).input_ids for cut in cuts]


def planted(passage, tokenizer, number, count):
    """The passage with two secrets of each kind, which it repeats at its end, and where it does.

    Over `count` passages the secrets cover all depths evenly, between the first block and the
    reach of a window of 5.
    """

    def ids(text):
        return tokenizer(text, add_special_tokens=False).input_ids

    draw, notes = random.Random(number), []
    pools = [draw.sample(pool, 2 * SECRET_ITEMS) for pool in (range(100, 300), WORDS.split())]
    for n, owner in enumerate(OWNERS):
        kind = (n + number) % 2
        secret = ids("".join(f" {pools[kind].pop()}" for _ in range(SECRET_ITEMS)))
        notes.append((kind, ids(f" The password of the {owner} is"), secret, ids(".")))
    size = sum(len(cue + secret + stop) for _, cue, secret, stop in notes)
    text = passage[: len(passage) - 2 * size]
    room = len(text) - (3 + OPENED) * BLOCK
    for n, (_, cue, secret, stop) in reversed(list(enumerate(notes))):
        at = BLOCK + int(room * (n + number / count) / len(notes))
        text[at:at] = cue + secret + stop
    places = [[], []]
    for kind, cue, secret, stop in draw.sample(notes, len(notes)):
        places[kind] += range(len(text + cue), len(text + cue + secret))
        text += cue + secret + stop
    return text, places


def selection(prose, tokenizer, draws=20):
    """How often `gzip-topk` lists a secret's block where it is asked for. It needs no model."""
    lines = ["| Scorer | Selects: numbers | Selects: words |", "|---|--:|--:|"]
    spellings = token_bytes(tokenizer)

    def selected(scorer, passage, draw):
        ids, places = planted(passage, tokenizer, draw, draws)
        scores = scorer.score(np.array(ids), {}, {})
        blocks = mask_from_scores([scores], [len(ids)], scorer.config, 1).to_blocks()[0, 0]
        shares = []
        for own in places:
            seen = []
            for asked in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1):
                secret = ids[asked[0] : asked[-1] + 1]
                first = next(n for n in range(len(ids)) if ids[n : n + len(secret)] == secret)
                told = asked - asked[0] + first
                seen += blocks[(asked - 1) // BLOCK, told // BLOCK].tolist()
            shares.append(np.mean(seen))
        return shares

    rows = {}
    for name in ("gzip", "hash"):
        config = MaskConfig("gzip-topk", BLOCK, scorer=name, top_k=OPENED, sinks=1)
        scorer = TokenScorer(config, spellings)
        shares = [[selected(scorer, ids, n) for n in range(draws)] for ids in prose]
        rows[f"`{name}`"] = np.mean(shares, axis=1)
    for name, shares in (rows | {"difference": np.subtract(*rows.values())}).items():
        cells = [percent(Estimate(dict(enumerate(own)))) for own in shares.T.tolist()]
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def percent(estimate):
    return f"{estimate.mean:.0%} ± {estimate.margin * 100:.0f}"


def share_of_pairs(mask, skipping):
    """Of dense attention's query-key pairs. A summary is one, even where it only serves to choose,
    and a link counts although its block may be opened."""
    pairs = mask.layout.pairs() / mask.heads
    if skipping:
        listed = mask.to_blocks()[0].sum(2)
        skipped = torch.arange(1, listed.shape[1] + 1) - listed
        each = skipped + skipped.clamp(max=skipping.open_blocks) * mask.block_size
        pairs += (each * mask.layout.starts.diff()).sum().item() / mask.heads
    return pairs / (mask.length * (mask.length + 1) / 2)


@torch.inference_mode()
def measure(model, ids, places=None):
    """The share of pairs, and then the mean loss, or for each list of `places` the share of its
    tokens that the model finds likeliest."""
    ids, masks = torch.tensor(ids), []
    first = 1 if places is None else min(map(min, places))

    def note_mask(decoder, args, kwargs, output):
        [[band]] = kwargs["gzattn_pass"].bands.values()
        masks.append((band.masks[0], kwargs["gzattn_pass"].settings.skipping))

    with model.base_model.register_forward_hook(note_mask, with_kwargs=True):
        logits = model(ids[None], use_cache=False, logits_to_keep=len(ids) - first + 1).logits
    if places is None:
        scores = [F.cross_entropy(logits[0, :-1], ids[1:])]
    else:
        right = (logits[0, :-1].argmax(1) == ids[first:]).float()
        scores = [right[torch.tensor(own) - first].mean() for own in places]
    return [share_of_pairs(*masks[0]), *map(float, scores)]


def table(results):
    """`results[mask][task]` lists what `measure` gave for each passage."""

    def estimate(mask, task, n):
        return Estimate(dict(enumerate(scores[1 + n] for scores in results[mask][task])))

    def cell(mask, task, n, rival="dense"):
        own = estimate(mask, task, n)
        if task == "recall":
            return percent(own)
        if mask == "dense":
            return f"{math.exp(own.mean):.1f}"
        gap = own - estimate(rival, task, n)
        ratio = math.exp(gap.mean)
        return f"{ratio - 1:+,.1%} ± {ratio * gap.margin * 100:,.1f}"

    columns = [(task, n) for task in results["dense"] for n in range(len(TASKS[task]))]
    titles = " | ".join(TASKS[task][n] for task, n in columns)
    lines = [f"| Mask | Pairs | {titles} |", "|---" + "|--:" * (len(columns) + 1) + "|"]
    for mask, row in results.items():
        pairs = max(scores[0] for trials in row.values() for scores in trials)
        lines.append(f"| {mask} | {pairs:.1%} | {' | '.join(cell(mask, *c) for c in columns)} |")
    for mask, rival in RIVALS:
        if rival in results and mask in results:
            cells = ["" if task == "recall" else cell(mask, task, n, rival) for task, n in columns]
            lines.append(f"| {mask} against {rival} | | {' | '.join(cells)} |")
    return "\n".join(lines)


def main(
    books: Path,
    out: Path,
    model: str = "openai-community/gpt2",
    tokens: int = 1024,
    count: int = 6,
    masks: int = len(MASKS),
    tasks: tuple[str, ...] = tuple(TASKS),
    opened: tuple[int, ...] = (),
):
    """Print the table for the UTF-8 .txt files in BOOKS and for Python's standard library.

    Each cell has COUNT passages, and the rows are the first MASKS and then lz with each number of
    OPENED blocks. Every result is added to the file OUT at once, and a later run goes on from it.
    """
    if tokens < 16 * BLOCK or masks < 1 or not set(tasks) <= set(TASKS):
        sys.exit(f"use 512 tokens or more, at least one mask, and tasks among {list(TASKS)}")
    logging.set_verbosity_error()
    warnings.filterwarnings("ignore", "method 'gzip' lets later tokens")
    tokenizer = AutoTokenizer.from_pretrained(model)
    prose = passages(books.glob("*.txt"), tokenizer, count, tokens, prose=True)
    trials = {
        "books": [(ids, None) for ids in prose],
        "recall": [planted(ids, tokenizer, n, count) for n, ids in enumerate(prose)],
    }
    if "code" in tasks:
        library = Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py")
        trials["code"] = [(x, None) for x in passages(library, tokenizer, count, tokens, False)]
    lines = out.read_text().split("\n")[:-1] if out.exists() else []  # the last may be cut short
    out.write_text("".join(line + "\n" for line in lines))
    done = dict(map(json.loads, lines))
    network = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32)
    results = {}
    wider = [(f"`lz` with {n} opened blocks", {"method": "lz", "open_blocks": n}) for n in opened]
    for name, settings in list(MASKS.items())[:masks] + wider:
        print(name, file=sys.stderr)
        gzattn.hf.enable(network, tokenizer, **{"block_size": BLOCK} | settings)
        results[name] = {task: [] for task in tasks}
        for task in tasks:
            for ids, places in trials[task]:
                key = f"{model} {settings} {task} {hash(tuple(ids)):x}"
                if key not in done:
                    done[key] = measure(network, ids, places)
                    with out.open("a") as file:
                        print(json.dumps([key, done[key]]), file=file)
                results[name][task].append(done[key])
    print(table(results))
    if "recall" in tasks:
        print("", selection(prose, tokenizer), sep="\n")


if __name__ == "__main__":
    cyclopts.run(main)
