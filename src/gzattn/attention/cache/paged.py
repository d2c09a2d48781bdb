"""The way of `auto` to the kernels that keep the window themselves, and so need no mask."""

import functools
import math
from types import ModuleType

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn import _native
from gzattn._compile import can_skip_dispatch, is_recorded
from gzattn.attention import native, work
from gzattn.attention.call import Call, empty_like
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.problem import work_before
from gzattn.attention.clusters.settings import Clustering
from gzattn.masks import MaskConfig
from gzattn.masks.edges import band, key_lists
from gzattn.masks.layout import Layout, grid

_DENSE_BLOCK = 128


def fits(q: Tensor, k: Tensor, v: Tensor, scale: float | None, dtype: torch.dtype | None) -> bool:
    """Any other call must go through `attention`, which has the errors and the other back ends."""
    learns = torch.is_grad_enabled() and (q.requires_grad or k.requires_grad or v.requires_grad)
    return (
        not (learns or is_recorded())
        and q.device == k.device == v.device
        and can_skip_dispatch(q, k, v)
        and (scale is None or (isinstance(scale, (int, float)) and 1e-30 < scale < math.inf))
        and k.dtype == v.dtype == (dtype or q.dtype)
        and k.shape[:3] == v.shape[:3]
        and (len(k), q.shape[1] % k.shape[1]) == (len(q), 0)
        and (k.shape[3] == q.shape[3] or dtype is torch.int8)
    )


def attend(
    kernel: ModuleType,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    value_dim: int,
    scale: float | None,
    cap: float,
    mask: MaskConfig,
    rule: Clustering,
    pages: Pages,
    dense: int,
) -> Tensor:
    """For inputs that fit, of which the first `dense` queries attend densely."""
    (_, heads, queries, dim), length = q.shape, k.shape[2]
    out, fields = empty_like(q, value_dim), {"scale": scale or dim**-0.5, "cap": cap}
    sparse, size = (q, out), mask.block_size
    if dense:
        stop = length - queries + dense
        _dense(q[:, :, :dense], k[:, :, :stop], v[:, :, :stop], out[:, :, :dense], rule, fields)
        sparse = (q[:, :, dense:], out[:, :, dense:])
    if dense == queries:
        return out
    records = work.RECORDS.get()
    counts = None if records is None else q.new_zeros((*sparse[0].shape[:3], 2), dtype=torch.int32)
    fields = dict(fields, window=mask.window, counts=counts)
    kernel.attend_pages(sparse[0], k, v, sparse[1], rule, size, pages, fields)
    if records is not None and counts is not None:
        positions = torch.arange(length - queries + dense, length, device="cpu")
        starts = (positions // size - mask.window).clamp(min=0) * size
        row_bytes = (k.shape[3] + v.shape[3]) * k.itemsize
        sizes = (size, dim, value_dim, row_bytes, heads // k.shape[1])
        records.append(positions + 1 - starts + work_before(starts, counts, rule, *sizes))
    return out


def _dense(q: Tensor, k: Tensor, v: Tensor, out: Tensor, rule: Clustering, fields: dict) -> None:
    """For many queries the tiles are faster, but they take no cap, and one type and width."""
    work.record_dense(q, k.shape[2])
    plain = not fields["cap"] and q.dtype == k.dtype and q.shape[3] == v.shape[3]
    if plain and q.shape[2] >= _DENSE_BLOCK:
        call = Call(q, k, v, dense_layout(k.shape[2]), fields["scale"]).prepared()
        native.launch(_native.kernel.attend, call, out=out, decodes=False)
    else:
        native.attend_pages(q, k, v, out, rule._replace(cluster_span=0), _DENSE_BLOCK, None, fields)


def dense_on_gpu(q: Tensor, k: Tensor, v: Tensor, scale: float | None) -> Tensor | None:
    """By SDPA, as a stock model attends. None where that might write out many queries' scores."""
    from torch.nn.attention.bias import causal_lower_right  # which loads the compiler

    cuda, (queries, length) = torch.backends.cuda, (q.shape[2], k.shape[2])
    if queries > _DENSE_BLOCK and not cuda.can_use_flash_attention(
        cuda.SDPAParams(q, k, v, None, 0.0, False, True)
    ):
        return None
    work.record_dense(q, length)
    if (bias := causal_lower_right(1, 1) if queries > 1 else None) is not None:
        bias.seq_len_q, bias.seq_len_kv = queries, length  # it allocates by those it is made with
    return F.scaled_dot_product_attention(q, k, v, bias, scale=scale, enable_gqa=True)


@functools.lru_cache(maxsize=2)
def dense_layout(length: int) -> Layout:
    starts = grid(length, _DENSE_BLOCK)
    lists = key_lists([band(len(starts), len(starts) - 1)], len(starts) - 1)
    return Layout.of([lists], [0], [length], starts[None], _DENSE_BLOCK)
