"""Cutting passages from a text, and planting facts in them.

A passage is a *body* of text with facts in it, and then one of two *endings*, which ask for every
fact in other words or in the same words. Neither ending sees the other, so the only copy of an
answer is the planted one.
"""

import bisect
import functools
import itertools
import random
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import Any, NamedTuple

from gzattn.check.plan import USUAL_PASSAGES
from gzattn.errors import GzattnError, warn

FACTS_PER_HALF = 16  # in one passage
LAST_QUERIES = 512
CHARACTERS_PER_TOKEN = 16  # more than any ordinary text has

_LEAD_IN = "\n\nHere again are the facts that were stated in the text above."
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

    @property
    def last(self) -> int:
        """How many queries count as the last."""
        return min(LAST_QUERIES, len(self.ids) // 4)

    @property
    def prefix(self) -> Ids:
        """What is prefilled once for both endings. It leaves out the last queries."""
        return self.body[: len(self.ids) - self.last]

    @property
    def early(self) -> list[int]:
        """Those of `own` that lie in the prefix."""
        return self.own[: bisect.bisect_left(self.own, len(self.prefix))]

    def sampled(self, most: int | None) -> "Passage":
        """With at most so many of `own`, spread evenly."""
        return replace(self, own=self.own[:: -(-len(self.own) // most)]) if most else self


@functools.cache
def facts(half: str) -> list[Fact]:
    table = resources.files(__package__).joinpath("facts.toml").read_text("utf-8")
    return [Fact(same, other, answer, half) for same, other, answer in tomllib.loads(table)[half]]


def _encode(tokenizer: Any, text: str) -> Ids:
    return tokenizer.encode(text, add_special_tokens=False, verbose=False)


def cut(tokenizer: Any, texts: Sequence[str], tokens: int, count: int | None) -> list[Ids]:
    """`count` runs of `tokens` ids that do not overlap, spread evenly over the texts.

    Without a count, a short text gives as many as it has. A run begins as the model's inputs do.
    """
    start = tokenizer.encode("a")[:1]
    start = start if start != _encode(tokenizer, "a")[:1] else []
    need, wanted = tokens - len(start), count or USUAL_PASSAGES
    shares = [_encode(tokenizer, text) for text in _excerpts(texts, wanted, need)]
    if min(map(len, shares)) < need:  # the text is short, so all of it can be tokenised
        ids = _encode(tokenizer, "\n\n".join(texts))
        if (possible := len(ids) // need) < (count or 1):
            raise GzattnError(
                f"the text is too short: it has {len(ids):,} tokens, and needs "
                f"{need * (count or 1):,}: give more text, or lower --tokens"
                + " or --passages"
                * (possible > 0)
            )
        if possible < wanted:
            warn(f"the text has room for only {possible} of the usual {wanted} passages")
        size = len(ids) // (wanted := min(wanted, possible))
        shares = [ids[n * size : (n + 1) * size] for n in range(wanted)]
    return [start + _middle(share, need) for share in shares]


def _excerpts(texts: Sequence[str], count: int, tokens: int) -> list[str]:
    """One from each of `count` equal shares of the texts, and from one text if that is long."""
    offsets, size = [0, *itertools.accumulate(map(len, texts))], CHARACTERS_PER_TOKEN * tokens
    excerpts = []
    for low, high in itertools.pairwise(offsets[-1] * n // count for n in range(count + 1)):
        pieces = [
            text[max(low - at, 0) : high - at]
            for text, at in zip(texts, offsets, strict=False)
            if low - len(text) < at < high
        ]
        longest = max(pieces, key=len, default="")
        excerpts.append(_middle(longest if len(longest) >= size else "\n\n".join(pieces), size))
    return excerpts


def _middle(items: Any, size: int) -> Any:
    return items[max(len(items) - size, 0) // 2 :][:size]


def plant(tokenizer: Any, text: Ids, number: int, count: int, halves: Sequence[str]) -> Passage:
    """Passage `number` of `count`. With its longer ending, it is as long as `text`."""
    encode = functools.cache(functools.partial(_encode, tokenizer))
    first = number * FACTS_PER_HALF
    chosen = [
        facts(half)[n % len(facts(half))]
        for n in range(first, first + FACTS_PER_HALF)
        for half in halves
    ]
    draw = random.Random(number)
    while True:  # until half of the passage is left for the text, or the facts are at their fewest
        told = [encode(f"\n{fact.same} {fact.answer}.") + encode("\n") for fact in chosen]
        asked = draw.sample(chosen, len(chosen))
        endings = {wording: _ending(encode, asked, wording) for wording in ("other", "same")}
        added = sum(map(len, told)) + max(len(ending.ids) for ending in endings.values())
        if added <= len(text) // 2 or len(chosen) == len(halves):
            break
        del chosen[-len(halves) :]
    if (room := len(text) - added) < max(len(text) // 8, 4):
        raise GzattnError(
            f"{len(text):,} tokens are too few to plant a fact and ask for it: raise --tokens, or "
            "pass --only speed"
        )
    # From one passage to the next, the facts move on to the depths in between.
    depths = [(n + (number + 0.5) / count) / len(told) for n in range(len(told))]
    slack = min(_SLACK, room // (2 * len(told)))
    places = [_break(tokenizer, text[:room], max(int(room * depth), 2), slack) for depth in depths]
    body: Ids = []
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


def _ending(encode: Callable[[str], Ids], asked: list[Fact], wording: str) -> Ending:
    ids, questions = list(encode(_LEAD_IN)), []
    for fact in asked:
        cue = f"\n{getattr(fact, wording)}"
        answered = encode(f"{cue} {fact.answer}")  # in one piece, as a tokenizer may join them
        shared = next(n for n, token in enumerate(answered) if encode(cue)[n : n + 1] != [token])
        questions.append(Question(range(len(ids) + shared, len(ids) + len(answered)), fact.half))
        ids += encode(f"{cue} {fact.answer}.")
    return Ending(ids, questions)
