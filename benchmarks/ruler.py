"""Tasks after RULER (Hsieh and others, arXiv 2404.06654) in our own words: stock against `auto`.

    python benchmarks/ruler.py BOOKS results.jsonl [--tokens 16384] [--samples 2]

A sample is two contexts: prose with needles and chains of variables, and a list of words. Each side
reads a context once, through the chat template, and answers each question alone after it. As in
RULER, the answer's first words are given, and its score is the share of the wanted items that
greedy decoding names. The KL from stock and the log-probability are sums over the right answer.

The wording was chosen so that stock Granite-4.0-350M solves most questions at 1,400 tokens. So it
traces a variable step by step, after an example, and names one frequent word of each kind.
"""

import json
import random
import re
import statistics
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import cyclopts
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from gzattn.hf.checking import Side

VERSION = 1
ROOM = 192  # tokens for the template, a question and its answer
MARK = "<<the context>>"
KEYS = "falcon harbor window bridge anchor candle meadow ribbon marble tunnel pepper saddle"
CHAINED = "city", "animal", "metal", "fruit"  # the kinds of word that name each chain's variables
ALONE = 6  # needles that are asked for one at a time; the others go in pairs
COMMON, RARE = 30, 2  # occurrences of a kind's most frequent word, and of each other one
KINDS = {
    "animal": "tiger wolf rabbit monkey camel lion",
    "color": "purple yellow green blue pink brown",
    "fruit": "mango banana cherry peach grape lemon",
    "city": "Lisbon Tokyo Cairo Denver Oslo Madrid",
    "metal": "copper zinc nickel silver iron tin",
    "sport": "tennis hockey golf soccer rugby cricket",
    "musical instrument": "piano flute guitar trumpet harp violin",
    "month": "January April June August October December",
}


class Question(NamedTuple):
    task: str
    text: str
    lead: str  # the answer's first words
    right: str  # the rest of it
    wanted: list[str]


def encode(tokenizer, text):
    return tokenizer.encode(text, add_special_tokens=False, verbose=False)


def needles(draw):
    """Notes to hide, in lists that keep their order, and the questions on them."""
    pairs = [(key, str(draw.randrange(10**5, 10**6))) for key in KEYS.split()]
    lead, questions = "The magic number for {} is".format, []
    for key, value in pairs[:ALONE]:
        text = f"What is the magic number for {key}?"
        questions.append(Question("one of 12 needles", text, lead(key), f" {value}", [value]))
    for (a, x), (b, y) in zip(pairs[ALONE::2], pairs[ALONE + 1 :: 2], strict=True):
        both = f"magic numbers for {a} and {b}"
        words = f"What are the {both}?", f"The {both} are", f" {x} and {y}"
        questions.append(Question("two of 12 needles", *words, [x, y]))
    return [[f"{lead(key)} {value}."] for key, value in pairs], questions


def variables(draw):
    """Chains in which a is set to b, b to c, and c to a number. Another chain is the example."""
    chains = [
        [*draw.sample(KINDS[x].split(), 3), str(draw.randrange(10**4, 10**5))] for x in CHAINED
    ]
    steps = [[f"The variable {a} is set to {b}." for a, b in pairwise(own)] for own in chains]
    questions = []
    for n, (name, *_, value) in enumerate(chains):
        text, lead = (
            f"Follow {name} back to a number in three steps.",
            f"The variable {name} is set to",
        )
        shown, right = f"{' '.join(steps[n - 1])}\n{lead}", " ".join(steps[n])[len(lead) : -1]
        questions.append(Question("tracing a variable", text, shown, right, [value]))
    return [own[::-1] for own in steps], questions


def prose(tokenizer, books, tokens, draw):
    """A run of a book, with needles and assignments after its sentences."""
    notes, questions = (a + b for a, b in zip(needles(draw), variables(draw), strict=True))
    placed = []  # (depth, note)
    for own in notes:
        placed += zip(sorted(draw.random() for _ in own), own, strict=True)
    book = draw.choice([book for book in books if len(book) > 8 * tokens])
    room = tokens - sum(len(encode(tokenizer, f"\n{note}\n")) for _, note in placed)
    ids = encode(tokenizer, book[draw.randrange(len(book) - 8 * tokens) :][: 8 * tokens])[:room]
    sentences = re.split(r"(?<=[.!?])(?=\s)", tokenizer.decode(ids))
    for depth, note in sorted(placed, reverse=True):
        sentences[int(depth * (len(sentences) - 1))] += f"\n{note}\n"
    opening = "Magic numbers and assignments to variables are hidden in this text.\n\n"
    return opening + "".join(sentences), questions


def words(tokenizer, books, tokens, draw):
    """A shuffled list, in which a frequent word comes about once in 500 tokens at 16K."""
    listed, questions = [], []
    for kind, members in KINDS.items():
        common, *rare = draw.sample(members.split(), len(members.split()))
        listed += [common] * COMMON + rare * RARE
        text = f"Which {kind} is repeated most often in the list above? Answer with one word."
        lead = f"Most repeated {kind}:"
        questions.append(Question("most frequent word", text, lead, f" {common}", [common]))
    others = sorted(set(re.findall(r"\b[a-z]{4,9}\b", " ".join(books))) - {*map(str.lower, listed)})
    room = tokens - len(encode(tokenizer, ", ".join(listed)))
    filler = encode(tokenizer, ", ".join(draw.sample(others, len(others))))[: max(room, 0)]
    listed += tokenizer.decode(filler).split(", ")[:-1]
    return "Here is a list of words.\n\n" + ", ".join(draw.sample(listed, len(listed))), questions


def answer(side, cache, tokenizer, asked, right):
    """The log-probabilities along the right answer, and the greedy answer. The cache is kept."""
    places = range(len(asked) - 1, len(asked) + len(right) - 1)
    scores = side.log_probabilities(side.feed(asked + right[:-1], cache, places).states)
    # As with min_new_tokens, the answer cannot end: a small model would stop after one step.
    # Up to its first difference from the right answer, greedy decoding has just been done.
    end = torch.tensor([tokenizer.eos_token_id])
    tops = scores.index_fill(1, end, -torch.inf).argmax(1).tolist()
    said = next((tops[: n + 1] for n, top in enumerate(tops) if top != right[n]), right)
    if said != right:
        cache.crop(len(said) - len(right))
        while len(said) < len(right) + 2:
            step = side.log_probabilities(side.feed(said[-1:], cache, [0]).states)
            said.append(step.index_fill(1, end, -torch.inf).argmax().item())
    cache.crop(1 - len(asked) - len(said))
    return scores, tokenizer.decode(said, skip_special_tokens=True)


def ask(sides, tokenizer, context, questions):
    """One result for each question."""

    def framed(question):
        turn = [{"role": "user", "content": f"{MARK}\n\n{question.text}"}]
        prompt = tokenizer.apply_chat_template(turn, tokenize=False, add_generation_prompt=True)
        return (prompt + question.lead).split(MARK)

    ids = encode(tokenizer, framed(questions[0])[0] + context)
    caches = {name: side.feed(ids).cache for name, side in sides.items()}
    for question in questions:
        asked = encode(tokenizer, framed(question)[1])
        right = encode(tokenizer, question.right)
        result, scores = {"task": question.task, "wanted": question.wanted, "read": len(ids)}, {}
        for name, side in sides.items():
            scores[name], said = answer(side, caches[name], tokenizer, asked, right)
            named = [item.lower() in re.findall(r"\w+", said.lower()) for item in question.wanted]
            result[f"{name} said"], result[f"{name} score"] = said, statistics.fmean(named)
            result[f"{name} log p"] = scores[name][range(len(right)), right].sum().item()
        p, q = scores.values()
        yield result | {"KL": (p.exp() * (p - q)).sum().item()}


def table(results):
    columns, tasks = (
        ["stock score", "auto score", "stock log p", "auto log p", "KL"],
        defaultdict(list),
    )
    for result in results:
        tasks[result["task"]].append(result)
    yield f"| Task | Questions | {' | '.join(columns)} |\n|---|--:|{'--:|' * len(columns)}"
    for task, own in tasks.items():
        means = (f"{statistics.fmean(x[column] for x in own):.3f}" for column in columns)
        yield f"| {task} | {len(own)} | {' | '.join(means)} |"


@torch.no_grad()
def main(
    books: Path,
    out: Path,
    model: str = "ibm-granite/granite-4.0-350m",
    tokens: int = 16384,
    samples: int = 2,
    dtype: str = "float32",
    open_share: float | None = None,
    dense_start: int | None = None,
):
    """Prints each result as it comes, and then a table in Markdown.

    Args:
        books: A folder of .txt files with prose.
        out: Gets a line of JSON for each question. A later run goes on from those of its setup.
    """
    texts = [path.read_text("utf-8") for path in sorted(books.glob("*.txt"))]
    if tokens < 1024 or not any(len(text) > 8 * tokens for text in texts):
        raise SystemExit("give 1,024 tokens or more, and a .txt file of 8 characters for each")
    tokenizer = AutoTokenizer.from_pretrained(model)
    network = AutoModelForCausalLM.from_pretrained(model, dtype=dtype)
    settings = {"open_share": open_share, "dense_start": dense_start}
    sides = {"stock": Side(network, tokenizer, None), "auto": Side(network, tokenizer, settings)}
    setup = {"version": VERSION, "model": model, "tokens": tokens, "dtype": dtype}
    setup |= {name: sides["auto"].settings[name] for name in settings}
    setup["characters"] = sum(map(len, texts))
    stored = map(json.loads, out.read_text().splitlines() if out.exists() else ())
    results = [result for result in stored if result["setup"] == setup]
    with out.open("a") as file:
        for sample in range(samples):
            for make in (prose, words):
                name = f"{make.__name__} {sample}"
                context, questions = make(tokenizer, texts, tokens - ROOM, random.Random(name))
                left = questions[sum(result["context"] == name for result in results) :]
                for result in ask(sides, tokenizer, context, left) if left else ():
                    print(json.dumps(result), flush=True)
                    results.append(result | {"context": name, "setup": setup})
                    print(json.dumps(results[-1]), file=file, flush=True)
    print(*table(results), sep="\n")


if __name__ == "__main__":
    cyclopts.run(main)
