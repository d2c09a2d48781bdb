"""Compiled FlexAttention, with its BlockMask made straight from our lists."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gzattn.masks.layout import Layout

if TYPE_CHECKING:
    from torch.nn.attention.flex_attention import BlockMask

_TILE = 128  # the largest tile of its CUDA kernels, which must divide the block size
_DIMS = range(16, 257)
_MAX_TABLE = 2**28  # entries; a BlockMask is four int32 tables [batch, heads, blocks, blocks]
_VARIANTS = 64  # compilations allowed: dtypes, head shapes and grad modes each need their own


def obstacle(q: Tensor, k: Tensor, v: Tensor, mask: Layout) -> str:
    """Why FlexAttention cannot take these inputs, or nothing."""
    device = q.device.type
    if device not in ("cpu", "cuda"):
        return f"FlexAttention does not run on {device}"
    if device == "cpu" and torch.is_grad_enabled() and any(x.requires_grad for x in (q, k, v)):
        return "FlexAttention has no backward pass on the CPU"
    if q.dtype == torch.float64:
        return "FlexAttention does not take float64"
    if mask.link_heads:
        return "FlexAttention cannot express links"
    if not mask.is_regular:
        return "the flex back end does not take packed documents"
    if q.shape[2] != mask.length:
        return "the flex back end needs as many queries as keys"
    if device == "cuda" and q.shape[3] not in _DIMS:
        return f"FlexAttention needs heads of {_DIMS[0]} to {_DIMS[-1]} features, not {q.shape[3]}"
    if device == "cuda" and mask.block_size % _TILE:
        return f"FlexAttention needs blocks of a multiple of {_TILE}, not {mask.block_size}"
    if mask.batch * mask.heads * mask.blocks**2 > _MAX_TABLE:
        return f"FlexAttention's tables for {mask.blocks:,} blocks would take over 4 GB"
    return ""


def block_mask(mask: Layout, device: torch.device) -> "BlockMask":
    """Diagonal blocks are partial, and all others full. Padding needs no masking: it comes last."""
    from torch.nn.attention.flex_attention import BlockMask

    key = ("flex", device)
    if key in mask.derived:
        return mask.derived[key]
    with torch.inference_mode(False):  # it may be reused in a later backward pass
        blocks, size = mask.blocks, mask.block_size
        offsets, keys = mask.offsets.to(device), mask.indices.to(device)
        counts = offsets.diff()
        rows = torch.repeat_interleave(counts, output_size=len(keys))
        indices = keys.new_zeros(len(counts), blocks)
        indices[rows, torch.arange(len(keys), device=device) - offsets[rows]] = keys
        listed = torch.zeros_like(indices, dtype=torch.bool)
        listed[rows, keys] = True
        indices, listed, counts = map(mask.by_head, (indices, listed, counts.int()))
        diagonal = torch.zeros_like(indices)
        diagonal[..., 0] = torch.arange(blocks, device=device)

        # Compiled kernels follow the lists, but eager mode asks nothing but this.
        def mask_mod(batch: Tensor, head: Tensor, query: Tensor, key: Tensor) -> Tensor:
            return listed[batch, head, query // size, key // size] & (key <= query)

        mask.derived[key] = BlockMask.from_kv_blocks(
            torch.ones_like(counts),
            diagonal,
            counts - 1,  # the diagonal is last in each list
            indices,
            BLOCK_SIZE=size,
            mask_mod=mask_mod,
            seq_lengths=(mask.length, mask.length),
        )
    return mask.derived[key]


def _call(q: Tensor, k: Tensor, v: Tensor, blocks: "BlockMask", scale: float) -> Any:
    """A function of our own, so that other users of FlexAttention do not share our limit."""
    from torch.nn.attention.flex_attention import flex_attention

    grouped = bool(q.shape[1] != k.shape[1])
    return flex_attention(q, k, v, block_mask=blocks, scale=scale, enable_gqa=grouped)


@functools.cache
def _compiled() -> Callable[..., Tensor]:
    # With fullgraph, running out of compilations is an error and not a quadratic eager pass.
    return torch.compile(_call, fullgraph=True)


def attend(q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float) -> Tensor:
    if not torch.is_grad_enabled():  # on a CPU it refuses requires_grad even then
        q, k, v = (x.detach() for x in (q, k, v))
    compiled = _compiled()
    with torch._dynamo.config.patch(recompile_limit=_VARIANTS):
        return compiled(q, k, v, block_mask(mask, q.device), scale)
