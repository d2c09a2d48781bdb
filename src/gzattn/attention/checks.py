"""All that the back ends rely on, as far as shapes and types tell it."""

import torch
from torch import Tensor

from gzattn.errors import GzattnError
from gzattn.masks import layout
from gzattn.masks.layout import Layout

DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)
SMALLEST_SCALE = 1e-30  # kernels scale after taking the maximum, which needs a positive factor

_LAYOUT_DIMS = (1, 1, 1, 1, 2, 3, 3)


def check_tensors(q: Tensor, k: Tensor, v: Tensor) -> None:
    for name, x in (("q", q), ("k", k), ("v", v)):
        if not isinstance(x, Tensor) or x.ndim != 4 or x.numel() == 0:
            found = list(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise GzattnError(
                f"{name} must be a non-empty tensor [batch, heads, length, dim], not {found}"
            )


def check_inputs(q: Tensor, k: Tensor, v: Tensor, mask: Layout) -> None:
    """For tensors that have passed `check_tensors`."""
    if not q.device == k.device == v.device:
        raise GzattnError(
            f"q, k and v must be on one device, not on {q.device}, {k.device} and {v.device}"
        )
    batch, heads, queries, dim = q.shape
    k_batch, kv_heads, length, k_dim = k.shape
    if k.shape[:3] != v.shape[:3] or k_batch != batch or k_dim != dim or heads % kv_heads:
        raise GzattnError(
            f"q {list(q.shape)}, k {list(k.shape)} and v {list(v.shape)} do not fit: k needs q's "
            "batch and dim and a number of heads that divides q's, and v may differ only in dim"
        )
    if not q.dtype == k.dtype == v.dtype or q.dtype not in DTYPES:
        raise GzattnError(
            f"q, k and v must share one floating dtype, not {q.dtype}, {k.dtype} and {v.dtype}"
        )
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
    if queries > length:
        raise GzattnError(f"q has {queries} positions, more than the {length} keys")


def check_layout(mask: Layout, queries: int) -> None:
    """A traced or exported program can hand over any tensors as a mask's."""
    fits = all(
        x.dtype == dtype and x.ndim == dims and x.is_contiguous()
        for x, dtype, dims in zip(mask.tensors, layout.DTYPES, _LAYOUT_DIMS, strict=True)
    )
    if not (
        fits
        and len({x.device for x in mask.tensors}) == 1
        and min(mask.batch, mask.blocks, mask.block_size) > 0
        and mask.offsets.shape[0] == mask.batch * mask.groups * mask.blocks + 1
        and mask.starts.shape[0] == mask.links.shape[0] == mask.batch
        and mask.links.shape == mask.priors.shape
        and 0 <= mask.link_heads <= mask.heads
        and (not mask.link_heads or (mask.links.shape[1] >= queries and mask.links.shape[2] > 0))
    ):
        raise GzattnError("the mask is damaged, since its tensors do not fit: build it again")
