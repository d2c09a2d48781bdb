"""What an adapter gives the check."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor


class Fed(NamedTuple):
    states: Tensor  # [places, width]: what `log_probabilities` takes
    cache: Any
    seconds: float
    work: Tensor | None = None  # [new tokens]: the keys that a query read, over layers and heads


class Side(Protocol):
    """The model with stock attention, or with one setting of ours. Two sides can take turns."""

    settings: dict[str, Any]  # all of them, or none for stock attention
    device: torch.device

    def feed(self, ids: Sequence[int], cache: Any = None, places: Sequence[int] = ()) -> Fed:
        """One timed call, which keeps the states at `places` among `ids`.

        It extends `cache`. Without one, nothing is left of earlier calls.
        """

    def count(self, ids: Sequence[int], cache: Any = None, places: Sequence[int] = ()) -> Fed:
        """`feed` with the work, if the model tells it. Only a short call is slowed by that."""

    def branch(self, cache: Any) -> AbstractContextManager[Any]:
        """A cache to go on from. Afterwards the given one is as it was."""

    def log_probabilities(self, states: Tensor) -> Tensor:
        """[positions, vocabulary]"""


class Subject(Protocol):
    tokenizer: Any  # `encode`, `decode`, `chat_template`, `apply_chat_template` of transformers
    vocabulary: int
    limit: int  # the positions that it was trained on
    rotary: bool  # whether it can go past those
    most_predictions: int  # of a passage's text that are compared
    setup: dict[str, Any]

    def side(self, settings: dict[str, Any] | None, length: int) -> Side:
        """For up to `length` tokens. `settings` are those of `enable`, or None for stock."""

    def enable_line(self, settings: dict[str, Any]) -> str:
        """The line of Python that gives them."""


def spelled(settings: dict[str, Any]) -> Iterator[str]:
    """As the keywords of a call."""
    for name, value in settings.items():
        yield f"{name}=" + (getattr(value, "__name__", None) or repr(value).replace("'", '"'))
