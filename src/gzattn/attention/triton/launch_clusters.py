"""From tensors and pages to the kernels for clusters. Nothing here waits for the device."""

import math

import torch
from torch import Tensor
from triton import cdiv

from gzattn.attention.clusters.problem import Problem
from gzattn.attention.clusters.rule import READ_SHARE
from gzattn.attention.clusters.settings import Clustering
from gzattn.attention.triton import decoding, launch, pages
from gzattn.attention.triton.common import encoded
from gzattn.attention.triton.prefill import prefill
from gzattn.attention.triton.tiles import Config


def forward(config: Config, p: Problem, out: Tensor, lse: Tensor, counts: Tensor | None) -> None:
    """As `portable.forward`."""
    (batch, heads, queries, _), size = p.q.shape, p.mask.block_size
    tables = pages.make(p.k, p.v, size, p.span, config.width, p.pages)
    mask = p.mask.on(out.device)
    blocks = torch.arange(mask.length - queries, mask.length, device=out.device) // size
    windows = mask.indices[mask.by_head(mask.offsets[:-1])[:, :, blocks]].contiguous()
    result, merged, read = launch.view(out).base, lse.contiguous(), torch.empty_like(windows)
    launch.start(
        prefill,
        (batch * heads * cdiv(queries, config.ranked),),
        *map(launch.view, (p.q, p.k, p.v, result)),
        merged,
        windows,
        read,
        tables,
        _shape(p.q, tables, size, 0, p.rule),
        float(p.scale),
        _log(p.rule.open_share),
        ROWS=config.ranked,
        WIDTH=config.width,
        # TF32 has the digits of float16 and the range of float32, which squares need.
        PRECISION="ieee" if config.dtype == torch.float32 else "tf32",
        num_stages=1,
    )
    launch.copy_back(result, out)
    lse.copy_(merged)
    if counts is not None:
        counts[..., 1] = read


def step(
    inputs: tuple[Tensor, Tensor, Tensor],
    out: Tensor,
    length: Tensor,
    tables: pages.Tables,
    size: int,
    window: int,
    rule: Clustering,
    scale: float,
) -> Tensor:
    """Fills `out`, and gives the keys that were looked at and read, as [rows, 2, parts].

    The keys and values may have room past `length`, an int32 on their device. A replay serves any
    length whose pages are in `tables`.
    """
    rows, parts, width = out.shape[:3].numel(), decoding.PARTS.value, tables.units.shape[3]
    room, new = tables.counts.shape[2:].numel(), tables.units.new_empty
    buffers = decoding.Buffers(
        length,
        clusters=new(rows, room, 4),
        rough=new(rows, room * size),
        totals=new(rows, 4, parts),
        softmax=new(rows, parts, width + 16),
    )
    result = launch.aligned_output(out)
    q, k, v = map(launch.view, inputs)
    shape, grid = _shape(out, tables, size, window, rule), (rows, parts)
    shared, share = (tables, buffers, shape, scale), _log(rule.open_share)
    launch.start(decoding.rank, grid, q, k, v, *shared, width, num_stages=1)
    launch.start(decoding.look, grid, q, *shared, share, width, num_stages=1)
    shares = (share, share + math.log(READ_SHARE))
    launch.start(decoding.read, grid, q, k, v, *shared, *shares, width, num_stages=1)
    launch.start(decoding.merge, (rows,), launch.view(result), buffers, shape, width)
    launch.copy_back(result, out)
    return buffers.totals[:, 2:]


def _shape(
    q: Tensor, tables: pages.Tables, size: int, window: int, rule: Clustering
) -> pages.Shape:
    (_, heads, queries, _), (_, kv_heads, spans, per_span) = q.shape, tables.counts.shape
    numbers = (size, per_span, window, spans * per_span, rule.summaries)
    return encoded(pages.Shape(queries, heads, heads // kv_heads, *numbers))


def _log(share: float) -> float:
    """A share of 0 opens nothing."""
    return math.log(share) if share else math.inf
