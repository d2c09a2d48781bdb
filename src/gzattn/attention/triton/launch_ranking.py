"""From a problem of clusters to the arguments of its kernels. Nothing waits for the device."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from triton import cdiv

from gzattn.attention.call import Call
from gzattn.attention.clusters.problem import Problem
from gzattn.attention.triton import launch, ranking
from gzattn.attention.triton.common import View, encoded
from gzattn.attention.triton.tiles import Config

_CHUNK_WORDS = 2**26  # of 4 bytes, that the kernels hand on for one chunk of queries
_GROUPS_PER_PART = 32  # fewer are not worth a program


def forward(config: Config, p: Problem, out: Tensor, lse: Tensor, tally: Tensor | None) -> None:
    """As `portable.forward`, once the tables are filled in."""
    batch, heads, queries, _ = p.q.shape
    per_query = batch * heads * (config.width + 16 + cdiv(2 * p.mask.blocks, config.ranked))
    step = max(_CHUNK_WORDS // per_query, 1)
    tables = [_moments(x, p.q.shape[3]) for x in (p.tables.of_clusters, p.tables.of_blocks)]
    for first in range(0, queries, step):
        given = [x[:, :, first : first + step] for x in (out, lse, tally) if x is not None]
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
    tables: list[View],
    out: Tensor,
    lse: Tensor,
    tally: Tensor | None = None,
) -> None:
    """For the queries that end at the position `stop`."""
    batch, kv_heads, width, size = *p.k.shape[:2], config.width, config.ranked
    rows = p.q.shape[2] * p.q.shape[1] // kv_heads
    tiles, ranges = cdiv(rows, size), cdiv(rows, ranking.RANGE.value)
    parts = launch.parts_for(batch * kv_heads * tiles, cdiv(p.mask.blocks, _GROUPS_PER_PART))
    groups = ranking.Groups(
        tables[0],
        tables[1],
        *p.tables[:2],
        weights=lse.new_empty((batch, kv_heads, rows, parts)),
        opened=lse.new_zeros((batch, kv_heads, 2, p.mask.blocks, tiles), dtype=torch.int32),
        softmax=lse.new_empty((batch, kv_heads, rows, parts, width + 16)),
    )
    lists, sizes = launch.described(Call(p.q, p.k, p.v, p.mask, p.scale), parts)
    counts = (p.span // p.mask.block_size, p.tables.members.shape[2], p.summaries)
    rule = encoded(ranking.Rule(*counts, 0 if tally is None else tally.shape[3]))
    shared = (groups, lists, sizes._replace(length=stop), rule)
    q, k, v, result = map(launch.view, (p.q, p.k, p.v, out))
    scale, log_share = float(p.scale), math.log(p.share) if p.share else math.inf
    # TF32 has the digits of float16 and the range of float32, which squares need.
    constants = (size, width, "ieee" if config.dtype == torch.float32 else "tf32")
    counted = groups.opened if tally is None else tally  # else never written

    def run(kernel: Any, programs: int, *arguments: Any) -> None:
        launch.run(kernel, (programs, kv_heads, batch), *arguments, num_stages=1)

    run(ranking.weigh, tiles * parts, q, *shared, scale, *constants)
    inputs = (q, k, v, result, lse, counted)
    run(ranking.choose, tiles * parts, *inputs, *shared, scale, log_share, *constants)
    run(ranking.attend, ranges * parts, q, k, v, *shared, scale, size, width)
    run(ranking.finish, tiles, result, lse, *shared, size, width)
