"""Context parallelism: each rank attends for its shard, over the keys that this reads."""

import contextlib
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from gzattn._compile import eager, is_recorded, transformed, without_autocast
from gzattn.attention import checks
from gzattn.attention.parallel.exchange import Exchange
from gzattn.attention.parallel.plan import plan
from gzattn.errors import GzattnError
from gzattn.masks import Mask
from gzattn.masks.layout import Layout


def shard(length: int, group: "dist.ProcessGroup | None") -> slice:
    """This rank's positions, where all have equal shares but for rounding."""
    rank, size = (0, 1) if group is None else (group.rank(), group.size())
    return slice(length * rank // size, length * (rank + 1) // size)


@eager
def attend(
    run: Callable[..., tuple[Tensor, Tensor]],
    group: "dist.ProcessGroup",
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Mask,
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """As `run(q, k, v, mask, **options)` on the whole sequence, for this rank's positions."""
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise GzattnError(
            f"group must be a ProcessGroup that this rank belongs to, not {type(group).__name__}: "
            "pass torch.distributed.group.WORLD, or get_group(name) of a DeviceMesh"
        )
    if is_recorded() or transformed():
        raise GzattnError("attention with a group cannot be traced, exported or run by torch.func")
    sizes = _agreed_sizes(group, q, k, v, mask, options)
    q, k, v = checks.autocast(q, k, v)
    whole = mask.layout.host.widened(*q.shape[:2])
    shape = (k.shape[1], sizes, group.rank(), q.device)
    if (key := ("parallel", *shape)) not in whole.derived:  # all layers share it
        whole.derived[key] = plan(whole, *shape)
    own = whole.derived[key]
    with without_autocast(q.device.type):
        k, v = Exchange.apply(k, v, own, group)
    return run(q, k, v, Mask(own.mask), **options)


def _agreed_sizes(
    group: "dist.ProcessGroup", q: Tensor, k: Tensor, v: Tensor, mask: Mask, options: dict[str, Any]
) -> tuple[int, ...]:
    """The shards' lengths. Asking the other ranks stalls the host, so later layers do not."""
    known = mask.layout.host.derived if isinstance(mask, Mask) else {}
    agreed = known.setdefault(("shards", group.group_name, group.size()), {})
    try:
        own: Any = _described(q, k, v, mask, options)
    except GzattnError as error:
        if agreed:  # the others will not ask
            raise
        own = str(error)
    if (key := repr(own)) not in agreed:
        shard = q.shape[2] if isinstance(own, dict) else 0
        # NCCL sends objects from the current device.
        with torch.cuda.device_of(q) if isinstance(q, Tensor) else contextlib.nullcontext():
            agreed[key] = _agree(group, own, shard)
    if (shard := agreed[key][group.rank()]) != q.shape[2]:
        raise GzattnError(
            f"this rank's shard had {shard} positions under this mask, and now has {q.shape[2]}: "
            "build the mask again for other shards"
        )
    return agreed[key]


def _agree(group: "dist.ProcessGroup", own: Any, shard: int) -> tuple[int, ...]:
    """A mistake on any rank is raised on all, so that none is left waiting."""
    gathered = [own] * group.size()
    dist.all_gather_object(gathered, (own, shard), group)
    calls, sizes = zip(*gathered, strict=True)
    for rank, call in enumerate(calls):
        if isinstance(call, str):
            raise GzattnError(f"on rank {rank} of the group, {call}")
    for rank, call in enumerate(calls):
        for name, value in call.items():
            if value != calls[0][name]:
                raise GzattnError(
                    f"ranks 0 and {rank} of the group differ in {name}, {calls[0][name]} and "
                    f"{value}: make the same call on each, with the mask of the whole sequence"
                )
    if sum(sizes) != (length := calls[0]["the mask's length"]):
        raise GzattnError(
            f"the mask has length {length} but the ranks' shards have lengths {list(sizes)}: "
            "build it for the whole sequence, and give each rank its own part of q, k and v"
        )
    return sizes


def _described(q: Tensor, k: Tensor, v: Tensor, mask: Mask, options: dict[str, Any]) -> Any:
    """Checks one rank's call, and gives all that the ranks must share."""
    if not isinstance(mask, Mask):
        raise GzattnError(f"mask must be the whole sequence's Mask, not {type(mask).__name__}")
    checks.check_tensors(q, k, v)
    q, k, v = checks.autocast(q, k, v)
    checks.check_layout(mask.layout)
    checks.check_inputs(q, k, v, replace(mask.layout, length=k.shape[2]))
    checks.check_lists(mask.layout, mask.length)
    if q.shape[2] != k.shape[2]:
        raise GzattnError(
            f"q has {q.shape[2]} positions and k has {k.shape[2]}: pass the same shard of each"
        )
    if options["clustering"]:
        raise GzattnError(
            "summaries, opened blocks and clusters need every earlier key, and a group sends only "
            "those of the mask: leave them out"
        )
    if options["link_bias"] is not None:
        checks.own_priors(options["link_bias"], q, mask.layout)
    sends_back = torch.is_grad_enabled() and (k.requires_grad or v.requires_grad)
    return {
        "batch, heads, kv_heads, dim and value_dim": [*q.shape[:2], *k.shape[1::2], v.shape[3]],
        "dtype": str(q.dtype),
        "whether k or v needs a gradient": sends_back,
        "the mask's length": mask.length,
        "the mask's checksum": _checksum(mask.layout.host),
    } | {name: repr(options[name]) for name in ("scale", "backend")}


def _checksum(mask: Layout) -> int:
    if "checksum" not in mask.derived:
        crc = zlib.crc32(repr(mask.numbers).encode())
        for x in mask.tensors:
            crc = zlib.crc32(x.numpy().ravel().data, crc)
        mask.derived["checksum"] = crc
    return mask.derived["checksum"]
