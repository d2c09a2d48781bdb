"""Check the arguments once, choose a back end, and call it."""

import math
import numbers

import torch
from torch.autograd import forward_ad

from gzattn._compile import eager
from gzattn.attention import flex, native, reference, sdpa
from gzattn.errors import GzattnError, warn
from gzattn.masks import Mask
from gzattn.masks.layout import Layout

BACKENDS = ("auto", "native", "flex", "sdpa", "reference")
_DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)


def attention(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    mask: Mask,
    scale: float | None = None,
    backend: str = "auto",
) -> torch.Tensor:
    """Causal attention over the blocks that `mask` lists.

    `q` is [batch, heads, queries, dim]; `k` and `v` are [batch, kv_heads, length, dim], where
    kv_heads divides heads. Fewer queries than keys are the last positions. Padding gives zeros.
    `scale` defaults to 1 / sqrt(dim). `backend` is auto, native, flex, sdpa or reference.
    """
    _check_shapes(q, k, v, mask)
    device = q.device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        dtype = torch.get_autocast_dtype(device)  # as SDPA does; autocast leaves fp64 alone
        q, k, v = (x.to(dtype) if x.dtype in _DTYPES[:3] else x for x in (q, k, v))
    if not q.dtype == k.dtype == v.dtype or q.dtype not in _DTYPES:
        raise GzattnError(
            f"q, k and v must share one floating dtype, not {q.dtype}, {k.dtype} and {v.dtype}"
        )
    if scale is None:
        scale = q.shape[-1] ** -0.5
    elif not isinstance(scale, numbers.Real) or not abs(scale) < math.inf:
        raise GzattnError(f"scale must be a finite number or None, not {scale!r}")
    elif scale < 1e-30:  # the kernel scales after taking the maximum, which needs a positive factor
        q, scale = q * scale, 1.0
    if backend not in BACKENDS:
        raise GzattnError(f"unknown backend {backend!r}: choose from {', '.join(BACKENDS)}")
    # A custom operator drops tangents, which would read as a derivative of zero.
    if backend != "reference" and any(_has_tangent(x) for x in (q, k, v)):
        raise GzattnError('this back end has no forward-mode derivative: pass backend="reference"')
    if backend in ("auto", "native") and not native.obstacle(q):
        return native.attend(q, k, v, mask.layout, float(scale))
    return _attend_portably(q, k, v, mask.layout, float(scale), backend)


def _has_tangent(x: torch.Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None


def _choose(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Layout, backend: str) -> str:
    """A back end other than the native one. Only `auto` may step down, and it says so."""
    if backend in ("sdpa", "reference"):
        return backend
    on_cpu = q.device.type == "cpu"
    if backend == "auto" and not on_cpu:
        if mask.length - q.shape[2] >= (mask.blocks - 1) * mask.block_size:
            return "sdpa"  # all queries are in the last block, for which it has its own path
        if mask.is_dense and q.shape[2] == mask.length:
            return "sdpa"  # which is then PyTorch's own causal kernel
    wants_native = backend == "native" or (backend == "auto" and on_cpu)
    reason = native.obstacle(q) if wants_native else flex.obstacle(q, k, v, mask)
    if not reason:
        return "flex"
    if backend != "auto":
        raise GzattnError(f'{reason}: pass backend="sdpa"')
    warn(f"{reason}, so attention uses the slower sdpa back end")
    return "sdpa"


@eager
def _attend_portably(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Layout, scale: float, backend: str
) -> torch.Tensor:
    backends = {"flex": flex.attend, "sdpa": sdpa.attend, "reference": reference.attend}
    attend = backends[_choose(q, k, v, mask, backend)]
    if mask.lengths.min() == mask.length:
        return attend(q, k, v, mask, scale)
    # Padding may hold anything, and a zero weight does not cancel a NaN.
    padding = torch.arange(mask.length, device="cpu") >= mask.lengths[:, None]
    padding = padding[:, None, :, None].to(q.device)
    q, k, v = (x.masked_fill(padding[:, :, -x.shape[2] :], 0) for x in (q, k, v))
    return attend(q, k, v, mask, scale).masked_fill(padding[:, :, -q.shape[2] :], 0)


def _check_shapes(q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, mask: Mask) -> None:
    if not isinstance(mask, Mask):
        raise GzattnError(
            f"mask must be a gzattn.Mask, not {type(mask).__name__}: "
            "make one with build_mask or Mask.from_blocks"
        )
    for name, x in (("q", q), ("k", k), ("v", v)):
        if not isinstance(x, torch.Tensor) or x.ndim != 4 or x.numel() == 0:
            found = list(x.shape) if isinstance(x, torch.Tensor) else type(x).__name__
            raise GzattnError(
                f"{name} must be a non-empty tensor [batch, heads, length, dim], not {found}"
            )
    if not q.device == k.device == v.device:
        raise GzattnError(
            f"q, k and v must be on one device, not on {q.device}, {k.device} and {v.device}"
        )
    batch, heads, queries, dim = q.shape
    if k.shape != v.shape or k.shape[0] != batch or k.shape[3] != dim or heads % k.shape[1]:
        raise GzattnError(
            f"q {list(q.shape)}, k {list(k.shape)} and v {list(v.shape)} do not fit: k and v need "
            "one shape, with q's batch and dim and a number of heads that divides q's"
        )
    for name, built, given in (
        ("batch", mask.batch, batch),
        ("heads", mask.heads, heads),
        ("length", mask.length, k.shape[2]),
    ):
        if built != given:
            raise GzattnError(
                f"the mask has {name} {built} but the inputs have {name} {given}: "
                "build it for these inputs, laid out as [batch, heads, length, dim]"
            )
    if queries > mask.length:
        raise GzattnError(f"q has {queries} positions, more than the {mask.length} keys")
