"""What the back ends for skipped blocks are given."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from gzattn._compile import refuse
from gzattn.attention.call import sum_dtype
from gzattn.masks.layout import Layout

if TYPE_CHECKING:
    from gzattn.attention.clusters import Clusters


class Means:
    """The blocks' mean keys and values, [batch, kv_heads, blocks or more, dim].

    A back end fills in the whole blocks after the first `known`, and updates that count. So a
    decoder can keep them, as long as each row is one document without padding.
    """

    def __init__(self) -> None:
        self.known = 0
        self.tensors: list[Tensor] = []

    def room(self, k: Tensor, v: Tensor, blocks: int) -> list[Tensor]:
        old = self.tensors
        if not old or old[0].shape[2] < blocks:
            shape = (*k.shape[:2], blocks + blocks // 8 + 8)
            with torch.inference_mode(False):  # a later step may write outside that mode
                self.tensors = [
                    x.new_empty((*shape, x.shape[3]), dtype=sum_dtype(x)) for x in (k, v)
                ]
            for to, held in zip(self.tensors, old, strict=False):
                to[:, :, : self.known] = held[:, :, : self.known]
        return self.tensors


class Skipping(NamedTuple):
    summaries: bool
    open_blocks: int = 0
    cluster_span: int = 0
    open_share: float = 0.0
    state: "Clusters | None" = None  # of earlier calls on the same keys

    @property
    def clustered(self) -> bool:
        """Whether the rule of attention/clusters applies, in place of that for blocks."""
        return bool(self.cluster_span or self.open_share)

    def check_block_size(self, size: int) -> None:
        if self.cluster_span % size or (self.cluster_span // size).bit_count() > 1:
            refuse(
                f"cluster_span must be the block size of {size} times a power of two, "
                f"such as {16 * size}, not {self.cluster_span}"
            )


class Problem(NamedTuple):
    """A back end's `skipped` has these two functions, as the module `portable` has.

    - `forward(problem, out)` merges the skipped blocks into `out` and `lse`, in place, and enters
      the opened ones in `chosen`.
    - `backward(problem, grad, grad_lse, delta, sums)` adds their share of the gradients of q, k and
      v to `sums`. `delta` is grad . out - grad_lse.

    The backward pass cannot take its weights from `lse`, which rounds the sum away when logits are
    large. So the forward pass fills any `stats`, [batch, heads, queries, 3], with the share of the
    listed keys, a largest logit, and the weight of a key with that logit.
    """

    q: Tensor
    k: Tensor
    v: Tensor
    lse: Tensor
    chosen: Tensor  # int32 [batch, heads, queries, opened]: blocks, or -1 for none
    mask: Layout  # on the CPU, of the inputs' batch and heads
    scale: float
    summaries: bool
    means: Means
    cap: float = 0.0
    stats: Tensor | None = None


def origins(mask: Layout) -> Tensor:
    """[batch, blocks]: the first block of each block's document."""
    after = torch.arange(1, mask.blocks, device="cpu")
    begins = torch.where(mask.starts.diff()[:, :-1] == mask.block_size, 0, after)
    return torch.cat([mask.starts[:, :1], begins], 1).cummax(1).values


def own_blocks(mask: Layout, first: int, stop: int) -> Tensor:
    """[batch, stop - first]: the block of each of these positions."""
    positions = torch.arange(first, stop, device="cpu").repeat(mask.batch, 1)
    return torch.searchsorted(mask.starts, positions, right=True) - 1
