"""From tensors and pages to the kernels for clusters. Nothing here waits for the device."""

import math
from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.problem import Problem
from gzattn.attention.clusters.settings import Clustering
from gzattn.attention.triton import decoding, launch, pages
from gzattn.attention.triton.common import encoded
from gzattn.attention.triton.prefill import prefill
from gzattn.attention.triton.tiles import Config


def forward(config: Config, p: Problem, out: Tensor, lse: Tensor, counts: Tensor | None) -> None:
    """As `portable.forward`."""
    (batch, heads, queries, _), size = p.q.shape, p.mask.block_size
    tables = pages.make(p.k, p.v, size, p.span, p.pages)
    mask = p.mask.on(out.device)
    blocks = torch.arange(mask.length - queries, mask.length, device=out.device) // size
    windows = mask.indices[mask.by_head(mask.offsets[:-1])[:, :, blocks]].contiguous()
    result, merged, read = launch.view(out).base, lse.contiguous(), torch.empty_like(windows)
    rows = config.backward.step  # it holds about as many operands as that pass
    launch.start(
        prefill,
        (batch * heads * cdiv(queries, rows),),
        *map(launch.view, (p.q, p.k, p.v, result)),
        merged,
        windows,
        read,
        tables,
        _shape(p.q, tables, size, 0, p.rule),
        float(p.scale),
        _log(p.rule.open_share),
        ROWS=rows,
        WIDTH=config.width,
        # TF32 has the digits of float16 and the range of float32, which squares need.
        PRECISION="ieee" if config.dtype == torch.float32 else "tf32",
        num_stages=1,
    )
    launch.copy_back(result, out)
    lse.copy_(merged)
    if counts is not None:
        counts[..., 1] = read


def attend_pages(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    out: Tensor,
    rule: Clustering,
    size: int,
    kept: Pages,
    fields: dict[str, Any],
) -> None:
    """A decoding step, with the arguments of `native.attend_pages`.

    For a CUDA graph, `fields` takes the "length" as an int32 on the device. The keys may then have
    room past it, and a replay serves any length whose pages are made.
    """
    tables = pages.make(k, v, size, rule.span(size), kept)
    rows, parts, width = out.shape[:3].numel(), decoding.PARTS.value, tables.units.shape[3]
    room, new = tables.counts.shape[2:].numel(), tables.units.new_empty
    step = decoding.Step(
        float(fields["scale"]),
        _log(rule.open_share),
        fields["length"] if "length" in fields else tables.members.new_full((), k.shape[2]),
        clusters=new(rows, room, 4),
        rough=new(rows, room * size),
        totals=new(rows, 4, parts),
        softmax=new(rows, parts, width + 16),
    )
    result, inputs = launch.aligned_output(out), list(map(launch.view, (q, k, v)))
    shared = (step, _shape(q, tables, size, fields["window"], rule), width)
    with torch.cuda.device_of(out):
        launch.start(decoding.rank, (rows, parts), *inputs, tables, *shared, num_stages=1)
        launch.start(decoding.look, (rows, parts), inputs[0], tables, *shared, num_stages=1)
        launch.start(decoding.read, (rows, parts), *inputs, tables, *shared, num_stages=1)
        launch.start(decoding.merge, (rows,), launch.view(result), *shared)
    launch.copy_back(result, out)
    if (counts := fields.get("counts")) is not None:
        counts.copy_(step.totals[:, 2:].sum(2).view_as(counts))


def _shape(
    q: Tensor, tables: pages.Tables, size: int, window: int, rule: Clustering
) -> pages.Shape:
    (_, heads, queries, _), (_, kv_heads, spans, per_span) = q.shape, tables.counts.shape
    numbers = (size, per_span, window, spans * per_span, rule.summaries)
    return encoded(pages.Shape(queries, heads, heads // kv_heads, *numbers))


def _log(share: float) -> float:
    """A share of 0 opens nothing."""
    return math.log(share) if share else math.inf
