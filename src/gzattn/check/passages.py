"""Cutting passages from a text, and planting facts in them.

A passage is a *body* of text with facts in it, and then one of two *endings*, which ask for every
fact in other words or in the same words. Neither ending sees the other, so the only copy of an
answer is the planted one. Under a chat template, the body is the user's turn and the answers are
the assistant's.
"""

import functools
import itertools
import random
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any, NamedTuple

from gzattn.check.plan import usual_passages
from gzattn.errors import GzattnError, warn

FACTS_PER_HALF = 16  # in one passage
CHARACTERS_PER_TOKEN = 16  # more than any ordinary text has

_LEAD_IN = "\n\nHere again are the facts that were stated in the text above."
_REQUEST = "\n\nRepeat the facts that were stated in the text above."
_MARK = "<<the text>>"
_SLACK = 48  # tokens by which a fact may move, to follow the end of a sentence

Ids = list[int]


class Fact(NamedTuple):
    same: str  # the cue, as it is planted
    other: str
    answer: str
    half: str


class Question(NamedTuple):
    answer: range  # its tokens in the ending
    half: str


class Ending(NamedTuple):
    ids: Ids
    questions: list[Question]


@dataclass(frozen=True)
class Passage:
    body: Ids
    own: list[int]  # the positions in the body whose next token is the text's own
    endings: dict[str, Ending]  # by wording: "other", then "same"

    @property
    def ids(self) -> Ids:
        return self.body + self.endings["other"].ids

    def sampled(self, most: int, first: int = 0) -> "Passage":
        """With at most so many of `own`, spread evenly from `first` on, if any lie there."""
        own = [place for place in self.own if place >= first] or self.own
        return replace(self, own=own[:: -(-len(own) // most)])


@functools.cache
def facts(half: str) -> list[Fact]:
    table = resources.files(__package__).joinpath("facts.toml").read_text("utf-8")
    return [Fact(same, other, answer, half) for same, other, answer in tomllib.loads(table)[half]]


def _encode(tokenizer: Any, text: str) -> Ids:
    return tokenizer.encode(text, add_special_tokens=False, verbose=False)


def _frame(tokenizer: Any, plain: bool) -> tuple[Ids, str]:
    """The ids that the model's inputs begin with, and what lies between a text and the answers."""
    if plain or not tokenizer.chat_template:
        start = tokenizer.encode("a")[:1]
        return start if start != _encode(tokenizer, "a")[:1] else [], _LEAD_IN
    turn = [{"role": "user", "content": _MARK + _REQUEST}]
    try:
        opening, closing = tokenizer.apply_chat_template(
            turn, tokenize=False, add_generation_prompt=True, enable_thinking=False
        ).split(_MARK)
    except Exception as error:  # a template is a program, and may raise anything
        message = f"the chat template cannot hold the text ({error}): pass --plain"
        raise GzattnError(message) from error
    return _encode(tokenizer, opening), closing + _LEAD_IN.lstrip()


def cut(
    tokenizer: Any, texts: Sequence[str], tokens: int, count: int | None, plain: bool = False
) -> list[Ids]:
    """`count` runs of `tokens` ids that do not overlap, spread evenly over the texts.

    Without a count, a short text gives as many as it has. A run begins as the model's inputs do.
    """
    start, text = _frame(tokenizer, plain)[0][: tokens - 1], "\n\n".join(texts)
    need, wanted = tokens - len(start), count or usual_passages(tokens)
    excerpts = (_middle(share, CHARACTERS_PER_TOKEN * need) for share in _shares(text, wanted))
    shares = [_encode(tokenizer, excerpt) for excerpt in excerpts]
    if min(map(len, shares)) < need:  # the text is short, so all of it can be tokenised
        ids = _encode(tokenizer, text)
        if (possible := len(ids) // need) < (count or 1):
            flags = "--tokens or --passages" if possible else "--tokens"
            raise GzattnError(
                f"the text is too short: it has {len(ids):,} tokens, and needs "
                f"{need * (count or 1):,}: give more text, or lower {flags}"
            )
        if possible < wanted:
            warn(f"the text has room for only {possible} of the usual {wanted} passages")
        shares = _shares(ids, min(wanted, possible))
    return [start + _middle(share, need) for share in shares]


def _shares(items: Any, count: int) -> list[Any]:
    return [items[len(items) * n // count : len(items) * (n + 1) // count] for n in range(count)]


def _middle(items: Any, size: int) -> Any:
    return items[max(len(items) - size, 0) // 2 :][:size]


def plant(
    tokenizer: Any, text: Ids, number: int, count: int, halves: Sequence[str], plain: bool = False
) -> Passage:
    """Passage `number` of `count`. With its longer ending, it is as long as `text`."""
    encode = functools.cache(functools.partial(_encode, tokenizer))
    opening, lead_in = _frame(tokenizer, plain)
    text, first = text[len(opening) :], number * FACTS_PER_HALF
    chosen = [
        facts(half)[n % len(facts(half))]
        for n in range(first, first + FACTS_PER_HALF)
        for half in halves
    ]
    draw = random.Random(number)
    while True:  # until half of the passage is left for the text, or the facts are at their fewest
        told = [encode(f"\n{fact.same} {fact.answer}.") + encode("\n") for fact in chosen]
        asked = draw.sample(chosen, len(chosen))
        endings = {way: _ending(encode, lead_in, asked, way) for way in ("other", "same")}
        added = sum(map(len, told)) + max(len(ending.ids) for ending in endings.values())
        if added <= len(text) // 2 or len(chosen) == len(halves):
            break
        del chosen[-len(halves) :]
    if (room := len(text) - added) < max(len(text) // 8, 4):
        raise GzattnError(
            "a passage is too short to plant a fact and ask for it: raise --tokens, or pass "
            "--only speed"
        )
    # From one passage to the next, the facts move on to the depths in between.
    depths = [(n + (number + 0.5) / count) / len(told) for n in range(len(told))]
    slack = min(_SLACK, room // (2 * len(told)))
    places = [_break(tokenizer, text[:room], max(int(room * depth), 2), slack) for depth in depths]
    body = list(opening)
    own: list[int] = []
    for (start, stop), fact in zip(
        itertools.pairwise([0, *places, room]), [*told, []], strict=True
    ):
        own += range(len(body), len(body) + stop - start - 1)
        body += text[start:stop] + fact
    return Passage(body, own, endings)


def _break(tokenizer: Any, text: Ids, place: int, slack: int) -> int:
    """The first place from `place` on that follows a sentence or else a line, if one is near."""
    near = {n + 1: tokenizer.decode([text[n]]) for n in range(place - 1, len(text))[:slack]}
    sentences = (n for n, token in near.items() if token.rstrip().endswith((".", "!", "?")))
    lines = (n for n, token in near.items() if "\n" in token)
    return next(itertools.chain(sentences, lines), place)


def _ending(encode: Callable[[str], Ids], lead_in: str, asked: list[Fact], wording: str) -> Ending:
    ids, questions = list(encode(lead_in)), []
    for fact in asked:
        cue = f"\n{getattr(fact, wording)}"
        answered = encode(f"{cue} {fact.answer}")  # in one piece, as a tokenizer may join them
        shared = next(n for n, token in enumerate(answered) if encode(cue)[n : n + 1] != [token])
        questions.append(Question(range(len(ids) + shared, len(ids) + len(answered)), fact.half))
        ids += encode(f"{cue} {fact.answer}.")
    return Ending(ids, questions)
