"""What cluster_rivals.py asks: text with planted facts, and three of RULER's tasks.

RULER is by Hsieh and others (arXiv 2404.06654). Its tasks are generated here in our own words.
"""

import random
import string
from typing import NamedTuple

from gzattn.check.passages import LAST_QUERIES, cut, plant

TOKENS = 8192
PASSAGES = 2  # the texts are cut into this many shares, and each gives one
NOISE = "The road is long. The hill is steep. Rain comes and goes. On we walk. "
NAMES = ("amber-falcon", "quiet-harbor", "bitter-lemon", "narrow-bridge", "golden-anchor")
NEEDLES, HOPS = 4, 4
_GOLDEN = 0.618  # steps of this size spread any number of trials evenly over the depths
_ENDING = 96  # tokens set aside for a question and its answer


class Ending(NamedTuple):
    ids: list[int]
    answers: list[range]  # of positions in `ids`
    text: tuple[int, ...] = ()  # the positions whose next token is the text's own


class Trial(NamedTuple):
    """The prefix is read densely, once, and each ending follows it alone."""

    prefix: list[int]
    endings: list[Ending]


def passage(tokenizer, texts, number):
    """A passage of `gzattn check`: its last queries are text, and then questions in other words."""
    text = cut(tokenizer, texts, TOKENS, PASSAGES)[number]
    planted = plant(tokenizer, text, number, PASSAGES, ["reporting"])
    ids = planted.ids
    first = len(ids) - LAST_QUERIES
    shift = len(planted.body) - first
    asked = [question.answer for question in planted.endings["other"].questions]
    answers = [range(answer.start + shift, answer.stop + shift) for answer in asked]
    text = tuple(n - first for n in planted.own if n >= first)
    return Trial(ids[:first], [Ending(ids[first:], answers, text)])


def _encode(tokenizer, text):
    return tokenizer(text, add_special_tokens=False, verbose=False).input_ids


def _hidden(tokenizer, opening, haystack, notes, number):
    """The notes at even depths, each after a sentence. Later trials take the depths in between."""
    opening, *notes = (_encode(tokenizer, text) for text in (opening, *notes))
    ids = haystack[: TOKENS - _ENDING - sum(map(len, [opening, *notes]))]
    stops = [n + 1 for n, token in enumerate(ids) if tokenizer.decode(token).endswith(".")]
    for n, note in reversed(list(enumerate(notes))):
        place = stops[int(len(stops) * (n + (0.5 + number * _GOLDEN) % 1) / len(notes))]
        ids[place:place] = note
    return opening + ids


def _ask(tokenizer, question, items):
    ids, answers = _encode(tokenizer, question), []
    for item in items:
        own = _encode(tokenizer, f" {item}")
        answers.append(range(len(ids), len(ids) + len(own)))
        ids += own
    return Ending(ids, answers)


def needles(tokenizer, texts, number, keys):
    """Numbers of seven digits in prose. Each is asked for by its key."""
    draw = random.Random(f"{keys} {number}")
    values = {name: draw.randrange(10**6, 10**7) for name in draw.sample(NAMES, keys)}
    notes = [f" The magic number for {name} is {value}." for name, value in values.items()]
    opening = "Magic numbers are hidden in this text. Remember them.\n"
    haystack = cut(tokenizer, texts, TOKENS, PASSAGES)[number % PASSAGES]
    question = "\n\nWhat is the magic number for {0}?\nAnswer: The magic number for {0} is"
    endings = [_ask(tokenizer, question.format(name), [value]) for name, value in values.items()]
    return Trial(_hidden(tokenizer, opening, haystack, notes, number), endings)


def variables(tokenizer, texts, number):
    """A value passes along a chain of variables in noise, after one worked example."""
    draw = random.Random(number)

    def chain():
        names = ["".join(draw.choices(string.ascii_uppercase, k=5)) for _ in range(HOPS + 1)]
        value = draw.randrange(10**4, 10**5)
        sources = [value, *(f"VAR {name}" for name in names[:-1])]
        notes = [f" VAR {name} = {source}." for name, source in zip(names, sources, strict=True)]
        question = f"\n\nWhich variables have the value {value}?\nAnswer: {HOPS + 1} variables do:"
        return notes, question, names

    task, (notes, question, names) = "Follow the assignments in this text.\n", chain()
    opening = f"{task}{(' ' + NOISE.strip()).join(notes)}{question} {' '.join(names)}\n\n{task}"
    notes, question, names = chain()
    haystack = _encode(tokenizer, NOISE * (TOKENS // 16))
    prefix = _hidden(tokenizer, opening, haystack, notes, number)
    return Trial(prefix, [_ask(tokenizer, question, names)])


RULER = {
    "single needle": lambda *given: needles(*given, keys=1),
    "multi-key needle": lambda *given: needles(*given, keys=NEEDLES),
    "variable tracking": variables,
}
