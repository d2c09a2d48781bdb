"""The cheap rival to attention over links: mix a match model into a finished model's output.

The match model sees what `lz` sees. Each link votes for the byte that it points at, and a byte
with votes has its logit raised by a sum of tuned weights. The loss is convex in those weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gzattn.masks import MaskConfig
from gzattn.masks.finder import Finder, ladder

_TABLES, _CLASSES = 5, 16
_TUNED_BYTES = _PIECE = 2**16
_RIDGE = 1e-6  # keeps a weight that few bytes bear on near zero


class Votes(NamedTuple):
    """All are uint8 [bytes, links], with the best link first."""

    byte: Tensor
    rung: Tensor  # of the match, from 1; 0 for an unused slot
    distance: Tensor  # its logarithm to the base 4


class Evidence(NamedTuple):
    """What a model and the match model said of each byte."""

    target: Tensor  # [bytes]
    log_target: Tensor  # [bytes]: the model's log probability of it
    log_voted: Tensor  # [bytes, links]: and of the bytes that have votes
    byte: Tensor
    rung: Tensor
    distance: Tensor

    def part(self, rows: slice) -> "Evidence":
        return Evidence(*(column[rows] for column in self))


def votes(inputs: bytes, config: MaskConfig) -> Votes:
    """Row t is for the byte that follows inputs[t], and depends on nothing after that input."""
    text = np.frombuffer(inputs, np.uint8)
    keys, matches = Finder(config.links, config.min_match, 0, text.dtype).extend(text)
    rung = np.searchsorted(ladder(1), matches[:, 1:], "right")
    distance = np.log2(1 + keys[:, :1] - keys[:, 1:], dtype=np.float32) / 2
    columns = (text[keys[:, 1:]], rung, distance)
    return Votes(*(torch.from_numpy(column.astype(np.uint8)) for column in columns))


class _Mixture:
    def __init__(self, evidence: Evidence) -> None:
        byte, used = evidence.byte, evidence.rung > 0
        same = (byte[:, :, None] == byte[:, None]) & used[:, None]  # [bytes, links, links]
        # A byte with several votes is represented by the best link among them.
        rows, slots = (used & ~same.tril(-1).any(2)).nonzero().unbind(1)
        voters, rung = same[rows, slots].float(), evidence.rung[rows].long()  # [choices, links]
        self._rows, self._log = rows, evidence.log_voted[rows, slots]
        self._right = byte[rows, slots] == evidence.target[rows]
        self._log_target = evidence.log_target
        voted = torch.zeros(len(byte)).index_add(0, rows, self._log.exp())
        self._rest = (1 - voted).clamp(min=0)

        best, one = rung.gather(1, slots[:, None]), torch.ones(len(rows), 1)
        terms = (
            (rung, voters),
            (evidence.distance[rows].long(), voters),
            (best, one),
            (best, self._log[:, None]),  # what the model expects anyway needs less help
            (voters.sum(1, keepdim=True).long().clamp(max=_CLASSES - 1), one),
        )
        tables = [torch.zeros(len(rows), _CLASSES).scatter_add_(1, *term) for term in terms]
        self._features = torch.cat(tables, 1)  # [choices, weights]

    def nats(self, weights: Tensor) -> Tensor:
        rise = (self._features @ weights).double()
        total = self._rest.double().index_add(0, self._rows, (self._log + rise).exp())
        return (total.log() - self._log_target).index_add(0, self._rows, -rise * self._right)


def tune(evidence: Sequence[Evidence]) -> list[float]:
    """The weights that suit an even sample of these bytes best."""
    step = -(-sum(len(own.target) for own in evidence) // _TUNED_BYTES)
    columns = zip(*(own.part(slice(None, None, step)) for own in evidence), strict=True)
    mixture = _Mixture(Evidence(*map(torch.cat, columns)))
    weights = torch.zeros(_TABLES * _CLASSES, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = mixture.nats(weights).mean() + _RIDGE * weights.square().sum()
        value.backward()
        return value.detach()

    optimizer.step(loss)
    return [round(weight, 4) for weight in weights.tolist()]


def mixed_nats(evidence: Evidence, weights: Sequence[float]) -> Tensor:
    """The loss of each byte under the mixture."""
    starts = range(0, len(evidence.target), _PIECE)
    pieces = (_Mixture(evidence.part(slice(start, start + _PIECE))) for start in starts)
    return torch.cat([piece.nats(torch.tensor(weights)) for piece in pieces])
