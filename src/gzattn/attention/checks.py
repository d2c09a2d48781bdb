"""All that the back ends rely on."""

import math
import numbers

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn._compile import (
    has_autocast,
    outside_transforms,
    refuse,
    transformed,
    untraced_shape,
    warn,
)
from gzattn.attention.call import Call, sum_dtype
from gzattn.errors import GzattnError
from gzattn.masks import layout
from gzattn.masks.layout import Layout
from gzattn.masks.limits import MAX_LENGTH

DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)
SMALLEST_SCALE = 1e-30  # kernels scale after taking the maximum, which needs a positive factor
_LOWEST_BIAS = -1e30  # no weight beside any other key, and yet no NaN for a key that is alone
USE_CACHE = "to decode such a batch, use gzattn.Cache"

_SHAPE = "must be a non-empty tensor [batch, heads, length, dim]"
_USE_SHARDS = (
    "pass its to_local(). A shard of the heads needs mask.select_heads(...), and a shard of the "
    "batch needs a mask of its own rows"
)
_LAYOUT_DIMS = (1, 1, 1, 1, 2, 3, 3)


def autocast(q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Casts as SDPA does under autocast, which leaves float64 alone."""
    device = q.device.type
    if has_autocast(device) and torch.is_autocast_enabled(device):
        dtype = torch.get_autocast_dtype(device)
        q, k, v = (x.to(dtype) if x.dtype in DTYPES[:3] else x for x in (q, k, v))
    return q, k, v


def check_tensors(q: Tensor, k: Tensor, v: Tensor) -> None:
    for name, x in (("q", q), ("k", k), ("v", v)):
        if not isinstance(x, Tensor) or x.ndim != 4:
            given = list(x.shape) if isinstance(x, Tensor) else type(x).__name__
            refuse(f"{name} {_SHAPE}, not {given}")
        if type(x) is not Tensor and hasattr(x, "device_mesh"):
            refuse(f"{name} is a DTensor: {_USE_SHARDS}")
        if x.is_nested:
            refuse(f"{name} is a nested tensor: pad it on the right, and give the mask its lengths")
        if x.layout != torch.strided:
            refuse(f"{name} has the layout {x.layout}: call .to_dense() on it")


def check_inputs(q: Tensor, k: Tensor, v: Tensor, mask: Layout) -> None:
    """For tensors that have passed `check_tensors`."""
    if not (q.numel() and k.numel() and v.numel()):
        name, x = next(pair for pair in zip("qkv", (q, k, v), strict=True) if not pair[1].numel())
        raise GzattnError(f"{name} {_SHAPE}, not {list(x.shape)}")
    if not q.device == k.device == v.device:
        raise GzattnError(
            f"q, k and v must be on one device, not on {q.device}, {k.device} and {v.device}"
        )
    batch, heads, queries, dim = q.shape
    _, kv_heads, length, value_dim = v.shape
    wanted = (batch, kv_heads, length, dim), (batch, kv_heads, length, value_dim)
    if (k.shape, v.shape) != wanted or heads % kv_heads:
        raise GzattnError(
            f"q {list(q.shape)}, k {list(k.shape)} and v {list(v.shape)} do not fit: k needs q's "
            "batch and dim and a number of heads that divides q's, and v may differ only in dim"
        )
    if not q.dtype == k.dtype == v.dtype or q.dtype not in DTYPES:
        raise GzattnError(
            f"q, k and v must share one floating dtype, not {q.dtype}, {k.dtype} and {v.dtype}"
        )
    if queries > length:
        raise GzattnError(f"q has {queries} positions, more than the {length} keys")
    if mask.batch == batch and mask.heads == heads and mask.length == length:
        return
    for name, built, given in (
        ("batch", mask.batch, batch),
        ("heads", mask.heads, heads),
        ("length", mask.length, length),
    ):
        if built != given and (built != 1 or name == "length"):
            raise GzattnError(
                f"the mask has {name} {built} but the inputs have {name} {given}: "
                "build it for these inputs, laid out as [batch, heads, length, dim]"
            )


def check_scale(scale: float | None) -> None:
    if not (scale is None or (isinstance(scale, numbers.Real) and abs(scale) < math.inf)):
        refuse(f"scale must be a finite number or None, not {scale!r}")


def own_priors(link_bias: Tensor, q: Tensor, mask: Layout) -> Tensor:
    """`link_bias` as a Call holds it, with a slot for the position itself in front."""
    if not (isinstance(link_bias, Tensor) and link_bias.is_floating_point()):
        given = getattr(link_bias, "dtype", type(link_bias).__name__)
        refuse(f"link_bias must be a tensor of floats, not {given}")
    _check_bias(link_bias, q, mask)
    priors = F.pad(link_bias.to(sum_dtype(q)).clamp(min=_LOWEST_BIAS), (1, 0))
    return priors.expand(q.shape[0], -1, -1, -1)


def check_own_priors(call: Call) -> None:
    """As the operator gets them."""
    q, priors = call.q, call.own_priors
    if priors is not None:
        _check_bias(priors[..., 1:], q, call.mask)
        if call.clustering or (len(priors), priors.dtype) != (len(q), sum_dtype(q)):
            raise GzattnError("the operator's own_priors do not fit its other arguments")


def _check_bias(bias: Tensor, q: Tensor, mask: Layout) -> None:
    if not mask.link_heads:
        refuse('link_bias needs a mask with link heads, such as one of "lz": leave it out')
    batch, heads, queries, _ = untraced_shape(q)
    heads = heads if untraced_shape(mask.head_group)[0] == 1 else mask.link_heads
    shape, links = untraced_shape(bias), untraced_shape(mask.links)[2] - 1
    fits = len(shape) == 4 and shape[2] == queries and shape[3] == links
    if not (fits and (shape[0] == batch or shape[0] == 1) and (shape[1] == heads or shape[1] == 1)):
        refuse(
            "link_bias must be [batch, 1 or link heads, queries, links], here "
            f"[{batch}, 1 or {heads}, {queries}, {links}], not {list(shape)}"
        )
    if bias.device != q.device:
        refuse(f"link_bias must be on the device of q, {q.device}, not on {bias.device}")


def check_no_window(window_tokens: int | None) -> None:
    """For a call that brings skipped blocks back."""
    if window_tokens:
        refuse(
            "summaries, opened blocks and clusters stand in for whole blocks, and window_tokens "
            "cuts through one: use window, which counts blocks"
        )


def check_layout(mask: Layout) -> None:
    """A traced or exported program can hand over any tensors as a mask's."""
    fits = all(
        isinstance(x, Tensor) and x.dtype == dtype and x.ndim == dims and x.is_contiguous()
        for x, dtype, dims in zip(mask.tensors, layout.DTYPES, _LAYOUT_DIMS, strict=True)
    )
    if not (
        fits
        and len({x.device for x in mask.tensors}) == 1
        and min(mask.batch, mask.blocks, mask.block_size) > 0
        and mask.offsets.shape[0] == mask.batch * mask.groups * mask.blocks + 1
        and mask.starts.shape[0] == mask.links.shape[0] == mask.batch
        and mask.links.shape == mask.priors.shape
        and mask.groups > 0
        and min(mask.window_tokens, mask.sinks) >= 0
        and max(mask.window_tokens, mask.sinks) <= MAX_LENGTH
        and 0 <= mask.link_heads <= mask.heads
        and (not mask.link_heads or mask.links.shape[2] > 0)
        and mask.links.shape[1] <= mask.length
    ):
        raise GzattnError("the mask is damaged, since its tensors do not fit: build it again")


def check_lists(mask: Layout, queries: int, read: bool = True) -> None:
    """For a layout that has passed `check_layout`. Only an unchecked one is read, once."""
    if mask.link_heads and mask.links.shape[1] < queries:
        raise GzattnError("the mask is damaged, since some queries have no links: build it again")
    key = ("checked", queries)
    if read and mask.unchecked and key not in mask.derived:
        if fault := _fault(mask.host, queries):
            raise GzattnError(f"the mask is damaged, since {fault}: build it again")
        mask.derived[key] = True


def plain_mask(call: Call) -> Layout:
    """Plain tensors on the CPU, checked as the operator would check them."""
    mask = call.mask
    check_layout(mask)
    check_inputs(*call[:4])
    if transformed():
        mask = outside_transforms(Layout.from_fields)(*mask.tensors, *mask.numbers)
    outside_transforms(check_lists)(mask, call.q.shape[2])
    check_recorded_queries(call)
    return mask.host


def ragged_lengths(q: Tensor, mask: Layout) -> list[int]:
    """The rows' lengths, if a single query comes after the end of one. Several draw a warning."""
    queries = q.shape[2]
    if queries == mask.length:
        return []
    lengths = _values(mask.host.lengths)
    if min(filter(None, lengths), default=mask.length) > mask.length - queries:  # of a real row
        return []
    if queries > 1:
        warn(f"all queries of a shorter row lie in its padding, and give zeros: {USE_CACHE}")
    return lengths if queries == 1 else []


_values = outside_transforms(Tensor.tolist)


def check_recorded_queries(call: Call) -> None:
    """A recorded program has fixed its steps before it sees the lengths."""
    if call.recorded and ragged_lengths(call.q, call.mask):
        refuse(f"a recorded call takes no single query for rows of unequal length: {USE_CACHE}")


def _fault(mask: Layout, queries: int) -> str:
    """The rules of csrc/host/check.cpp."""
    offsets, keys, groups, lengths, starts, links, priors = (
        x.numpy(force=True) for x in mask.tensors
    )
    counts, sizes = np.diff(offsets), np.diff(starts)
    if groups.min() < 0 or groups.max() >= mask.groups:
        return "a head has no group"
    if lengths.min() < 0 or lengths.max() > mask.length:
        return "a sequence is too long"
    if (
        starts[:, 0].any()
        or (starts[:, -1] != mask.length).any()
        or min(sizes.min(), starts.min()) < 0
    ):
        return "its blocks do not cover the keys"
    if (sizes[starts[:, 1:] > mask.length - queries] > mask.block_size).any():
        return "a block is too long"
    if offsets[0] or offsets[-1] != len(keys) or min(counts.min(), offsets.min()) < 0:
        return "its offsets are disordered"
    rows = np.repeat(np.arange(len(counts)), counts)  # of each listed block
    last = np.diff(rows, append=-1) != 0
    if (keys[last] != rows[last] % mask.blocks).any():
        return "a list does not end with its own block"
    if (keys < 0).any() or ((keys[:-1] >= keys[1:]) & ~last[:-1]).any():
        return "a list does not ascend"
    if (sizes[rows // (mask.groups * mask.blocks), keys][~last] != mask.block_size).any():
        return "an earlier block is not whole"
    positions = np.arange(mask.length - links.shape[1], mask.length)[:, None]
    if ((priors > -np.inf) & ((links < 0) | (links > positions))).any():
        return "a link points outside the earlier keys"
    return ""
