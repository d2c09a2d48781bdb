"""From a problem of clusters to the arguments of its kernels. Nothing waits for the device."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from triton import cdiv

from gzattn.attention.call import Call
from gzattn.attention.clusters import portable
from gzattn.attention.clusters.problem import Problem
from gzattn.attention.triton import launch, ranking
from gzattn.attention.triton.common import View, encoded
from gzattn.attention.triton.tiles import Config

_CHUNK_WORDS = 2**26  # of 4 bytes, that the kernels hand on for one chunk of queries
_GROUPS_PER_PART = 32  # fewer are not worth a program


def forward(config: Config, p: Problem, out: Tensor, lse: Tensor, counted: Tensor | None) -> None:
    """As `portable.forward`, but `counted` is as the kernel `choose` has it."""
    batch, heads, queries, _ = p.q.shape
    per_query = batch * heads * (config.width + 16 + cdiv(p.mask.blocks, config.ranked))
    step = max(_CHUNK_WORDS // per_query, 1)
    members, slots, moments = portable.describe(p)
    tables = (_moments(moments, p.q.shape[3]), members, slots)
    for first in range(0, queries, step):
        given = [x[:, :, first : first + step] for x in (out, lse, counted) if x is not None]
        own = [launch.aligned(given[0]), *(x.contiguous() for x in given[1:])]
        chunk = p._replace(q=p.q[:, :, first : first + step])
        _chunk(config, chunk, p.mask.length - max(queries - first - step, 0), tables, *own)
        for result, x in zip(own, given, strict=True):
            if result is not x:
                x.copy_(result[..., : x.shape[-1]])


def _moments(table: Tensor, dim: int) -> View:
    """Each part is padded as the features of q and of v are."""
    parts = table.tensor_split((dim, 2 * dim), 3)
    if any(x.shape[3] % launch.ALIGNMENT for x in parts):
        table = torch.cat([F.pad(x, (0, -x.shape[3] % launch.ALIGNMENT)) for x in parts], 3)
    return launch.view(table)


def _chunk(
    config: Config,
    p: Problem,
    stop: int,
    tables: tuple[View, Tensor, Tensor],
    out: Tensor,
    lse: Tensor,
    counted: Tensor | None = None,
) -> None:
    """For the queries that end at the position `stop`."""
    batch, kv_heads, width, size = *p.k.shape[:2], config.width, config.ranked
    rows = p.q.shape[2] * p.q.shape[1] // kv_heads
    tiles, ranges = cdiv(rows, size), cdiv(rows, ranking.RANGE.value)
    parts = launch.parts_for(batch * kv_heads * tiles, cdiv(p.mask.blocks, _GROUPS_PER_PART))
    groups = ranking.Groups(
        *tables,
        weights=lse.new_empty((batch, kv_heads, rows, parts)),
        opened=lse.new_zeros((batch, kv_heads, p.mask.blocks, tiles), dtype=torch.int32),
        softmax=lse.new_empty((batch, kv_heads, rows, parts, width + 16)),
    )
    lists, sizes = launch.described(Call(p.q, p.k, p.v, p.mask, p.scale), parts)
    counts = (p.span // p.mask.block_size, tables[1].shape[2], p.rule.summaries)
    rule = encoded(ranking.Rule(*counts, 0 if counted is None else counted.shape[3]))
    shared = (groups, lists, sizes._replace(length=stop), rule)
    q, k, v, result = map(launch.view, (p.q, p.k, p.v, out))
    scale, log_share = (
        float(p.scale),
        math.log(p.rule.open_share) if p.rule.open_share else math.inf,
    )
    # TF32 has the digits of float16 and the range of float32, which squares need.
    constants = (size, width, "ieee" if config.dtype == torch.float32 else "tf32")
    counted = groups.opened if counted is None else counted  # then never written

    def run(kernel: Any, programs: int, *arguments: Any) -> None:
        launch.run(kernel, (programs, kv_heads, batch), *arguments, num_stages=1)

    run(ranking.weigh, tiles * parts, q, *shared, scale, *constants)
    inputs = (q, k, v, result, lse, counted)
    run(ranking.choose, tiles * parts, *inputs, *shared, scale, log_share, *constants)
    run(ranking.attend, ranges * parts, q, k, v, *shared, scale, size, width)
    run(ranking.finish, tiles, result, lse, *shared, size, width)
