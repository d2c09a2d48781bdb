"""A shortcut from a cache to the C++ kernel, for a plain decoding step with clusters.

A model's weights flush the processor's caches between two layers, so the checks and the dispatch of
`api.run` would take as long as the kernel. Here the layers of a step share them.
"""

from typing import Any

import torch
from torch import Tensor

from gzattn import _native
from gzattn._compile import can_skip_dispatch, is_recorded
from gzattn.attention import checks, native
from gzattn.attention.backend import find
from gzattn.attention.call import Call
from gzattn.attention.clusters.merge import runs_alone
from gzattn.attention.clusters.state import Clusters
from gzattn.attention.skipped import Skipping
from gzattn.attention.work import RECORDS
from gzattn.masks.layout import Layout

_SCALES = (float, type(None))


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Layout,
    scale: float | None,
    backend: str,
    skipping: Skipping,
    state: Clusters,
) -> Tensor | None:
    """What `api.run` gives with this state, or None if this is no plain step."""
    if is_recorded() or RECORDS.get() is not None or torch.is_autocast_enabled("cpu"):
        return None
    if not (q.is_cpu and k.is_cpu and v.is_cpu and can_skip_dispatch(q, k, v)):
        return None
    if type(scale) not in _SCALES or q.requires_grad or k.requires_grad or v.requires_grad:
        return None
    key = (q.shape, k.shape, v.shape, q.dtype, k.dtype, v.dtype, scale, backend, skipping)
    fields = mask.derived.get(key)
    if fields is None:
        call = Call(q, k, v, mask, scale or 0.0, lse=True, skipping=skipping)
        fields = mask.derived[key] = {} if scale == 0 else _shared_fields(call, backend)
    if not fields or not q.stride(3) == k.stride(3) == v.stride(3) == 1:
        return None
    tables = state.room(k, v, mask.block_size, fields["span"])
    out = q.new_empty(*q.shape[:3], v.shape[3])
    own = dict(zip(tables._fields, tables, strict=True), known=state.length // mask.block_size)
    _native.kernel.attend_clusters(*native.machine(), dict(fields, q=q, k=k, v=v, out=out, **own))
    state.length = max(state.length, mask.length)
    return out


def _shared_fields(call: Call, backend: str) -> dict[str, Any]:
    """The kernel's arguments that hold for any inputs of these shapes, or none."""
    assert call.skipping
    summaries, count, span, share, _ = call.skipping
    checks.check_tensors(*call[:3])
    checks.check_inputs(*call[:4])
    call.skipping.check_block_size(call.mask.block_size)
    call = call.prepared()
    usual = checks.SMALLEST_SCALE <= call.scale < torch.inf and not call.mask.unchecked
    chosen = find(backend).choose(call)
    if not (usual and isinstance(chosen, native.Native) and runs_alone(chosen, call)):
        return {}
    return native.problem_fields(call) | {
        "lse": torch.empty(call.q.shape[:3], dtype=torch.float32, device="cpu"),  # nobody reads it
        "value_dim": call.v.shape[3],
        "span": span or call.mask.block_size,
        "open": count,
        "share": share,
        "summaries": summaries,
        "tally_width": 0,
        "with_mask": True,
    }
