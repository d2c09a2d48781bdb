"""Learning how far to trust a link, from its cell: its rung on the ladder, and its distance."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gzattn._compile import is_recorded, refuse, transformed
from gzattn.attention import Cache
from gzattn.masks import Mask
from gzattn.masks.finder import RUNGS
from gzattn.masks.limits import MAX_HEADS, check_int

# Stored weights are laid out by these and by RUNGS: each is the least value of its cell.
DISTANCES = tuple(4**n for n in range(16))
_LEAST = 1e-30  # added to a probability, so that its log and the gradient of that stay finite
_OWN_SCORE = 2.0  # of the model's own distribution in a mixture, beside the links' priors


def _step(values: Tensor, ladder: tuple[int, ...]) -> Tensor:
    """The highest step of `ladder` that each value reaches, or else the first."""
    return torch.bucketize(values.contiguous(), values.new_tensor(ladder[1:]), right=True)


def _look_up(table: Tensor, rungs: Tensor, distances: Tensor) -> Tensor:
    """[rungs, distances, ...] at each link's cell, in float32 or better."""
    cells = rungs * len(DISTANCES) + _step(distances, DISTANCES)
    rows = table.to(torch.promote_types(table.dtype, torch.float32)).flatten(0, 1)
    rows = rows.reshape(rows.shape[0], -1)
    if not rows.is_cpu:  # where the gradient of a gather is summed in no fixed order
        return F.embedding(cells, rows)
    # On a CPU, the gradient of F.embedding takes ten times as long for rows this narrow.
    width = rows.shape[1]
    return rows.gather(0, cells.reshape(-1, 1).expand(-1, width)).view(*cells.shape, width)


def _add(logits: Tensor, items: Tensor, values: Tensor) -> Tensor:
    """In place. On the CPU, scatter_add_ would copy all half-precision logits to float32."""
    if not logits.is_cpu or logits.dtype in (torch.float32, torch.float64):
        return logits.scatter_add_(2, items, values)
    rows, positions = (torch.arange(n, device="cpu") for n in logits.shape[:2])
    return logits.index_put_((rows[:, None, None], positions[:, None], items), values, True)


def _mixed(logits: Tensor, items: Tensor, scores: Tensor) -> Tensor:
    """A softmax shares the probability between the model's own distribution and the links."""
    shares = F.pad(scores, (1, 0), value=_OWN_SCORE).softmax(2)
    own = shares[..., :1] * logits.softmax(2, dtype=shares.dtype)
    mixed = own.scatter_add(2, items, shares[..., 1:])
    return (mixed + _LEAST).log()


def _check_source(mask: Mask | Cache) -> None:
    if not isinstance(mask, Mask | Cache):
        refuse(f"mask must be a gzattn.Mask or a gzattn.Cache, not {type(mask).__name__}")


class LinkBias(nn.Module):
    """A learned `link_bias` for attention. It starts at the mask's own prior.

    Args:
        heads: the number of link heads, or 1 for a bias that they share.
    """

    def __init__(self, heads: int = 1) -> None:
        super().__init__()
        check_int("heads", heads, 1, MAX_HEADS)
        self.cells = nn.Parameter(torch.zeros(len(RUNGS), len(DISTANCES), heads))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.cells)

    def forward(self, mask: Mask | Cache) -> Tensor:
        """[batch, heads, positions, links], for a mask or for a cache's current step."""
        _check_source(mask)
        matches, distances, priors = (x.to(self.cells.device) for x in mask._attended_links())
        learned = _look_up(self.cells, _step(matches, RUNGS), distances)
        return (priors[..., None] + learned).where(priors[..., None].isfinite(), 0).movedim(3, 1)


class LinkVotes(nn.Module):
    """Adds to the logits of the items that each position's links point at.

    Args:
        vocabulary: the number of ids. The logits may be padded to more.
        dim: the width of the hidden states.
        inplace: whether to change the logits that are given, which saves a copy of them.
        mixture: whether each link takes a share of the probability instead, as in a pointer
            network. An item that the model finds unlikely then gains the most. The result is new
            log-probabilities, in float32 or better.
    """

    def __init__(
        self, vocabulary: int, dim: int, inplace: bool = False, mixture: bool = False
    ) -> None:
        super().__init__()
        check_int("vocabulary", vocabulary, 1, 2**31 - 1)
        check_int("dim", dim, 1, 2**31 - 1)
        if inplace and mixture:
            refuse("a mixture changes every logit and cannot work in place: leave out inplace")
        self.vocabulary, self.dim, self.inplace, self.mixture = vocabulary, dim, inplace, mixture
        self.cells = nn.Parameter(torch.zeros(len(RUNGS), len(DISTANCES)))
        # Not an nn.Linear, which a model's own initialisation would fill with noise.
        self.weight = nn.Parameter(torch.zeros(len(RUNGS), dim))
        self.bias = nn.Parameter(torch.zeros(len(RUNGS)))

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def extra_repr(self) -> str:
        form = "mixture=True" if self.mixture else f"inplace={self.inplace}"
        return f"vocabulary={self.vocabulary}, dim={self.dim}, {form}"

    def forward(
        self, logits: Tensor, hidden: Tensor, mask: Mask | Cache, start: int | None = None
    ) -> Tensor:
        """The logits [batch, n, vocabulary] with the votes, given the states [batch, n, dim].

        They cover the mask or a cache's current step, or else its n positions from `start` on.
        A negative `start` counts from the end.
        """
        _check_source(mask)
        votes = mask.to_votes()
        self._check(logits, hidden, votes.items, votes.matches)
        batch, count, _ = logits.shape
        length = votes.items.shape[1]
        first = 0 if start is None else start + length if start < 0 else start
        if count != length if start is None else not 0 <= first <= length - count:
            refuse(
                f"logits for {count} positions do not fit a mask of {length} with start={start}: "
                "for a part of the positions, start must say where it begins"
            )
        items, matches, distances, priors = (
            x[:, first : first + count].to(logits.device).expand(batch, -1, -1) for x in votes
        )
        rungs = _step(matches, RUNGS)
        scores = priors + _look_up(self.cells, rungs, distances)[..., 0]
        trust = F.linear(hidden, self.weight, self.bias).to(scores.dtype).gather(2, rungs)
        if self.mixture:
            return _mixed(logits, items.clamp(min=0), scores + trust)
        shares = F.pad(scores, (1, 0)).softmax(2)[..., 1:]  # the score of 0 is for no vote at all
        logits = logits if self.inplace else logits.clone()
        return _add(logits, items.clamp(min=0), (shares * (1 + trust)).to(logits.dtype))

    def _check(self, logits: Tensor, hidden: Tensor, items: Tensor, matches: Tensor) -> None:
        batch = items.shape[0]
        if not (
            logits.ndim == 3
            and hidden.shape == (*logits.shape[:2], self.dim)
            and logits.shape[2] >= self.vocabulary
            and (batch == logits.shape[0] or batch == 1)
        ):
            refuse(
                f"logits {list(logits.shape)} and hidden {list(hidden.shape)} do not fit: they "
                f"must be [{batch}, n, {self.vocabulary}] and [{batch}, n, {self.dim}]"
            )
        readable = items.is_cpu and not (is_recorded() or transformed())  # a GPU would have to wait
        if readable and ((items >= self.vocabulary) | ((items < 0) & (matches > 0))).any():
            refuse(
                f"a link points at an id outside the vocabulary of {self.vocabulary}: "
                "build the mask from the model's own ids, and mark padding with lengths"
            )
