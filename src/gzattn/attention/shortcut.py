"""The way to the C++ kernel for a plain call without gradients, such as a decoding step.

For short inputs, the checks and the choice of a back end take longer than the kernel. Here they
run once for a mask and a kind of inputs, so all layers of a model share them.
"""

from typing import Any

import torch
from torch import Tensor

from gzattn import _native
from gzattn._compile import can_skip_dispatch
from gzattn.attention import checks, native
from gzattn.attention.backend import find
from gzattn.attention.call import Call, empty_like
from gzattn.attention.work import RECORDS
from gzattn.masks.layout import Layout


def attend(
    q: Tensor, k: Tensor, v: Tensor, mask: Layout, scale: float | None, backend: str
) -> Tensor | None:
    """For an unrecorded call that has passed `check_tensors`. None if it is not a plain one."""
    if not (q.is_cpu and k.is_cpu and v.is_cpu and can_skip_dispatch(q, k, v)) or mask.unchecked:
        return None
    if (q.requires_grad or k.requires_grad or v.requires_grad) and torch.is_grad_enabled():
        return None
    scale = scale if scale is not None else (q.shape[3] or 1) ** -0.5
    if not (type(scale) is float and checks.SMALLEST_SCALE <= scale < torch.inf):
        return None
    if type(backend) is not str or RECORDS.get() is not None:
        return None
    key = (q.shape, k.shape, v.shape, q.dtype, k.dtype, v.dtype, backend)
    shared = mask.derived.get(key)
    if shared is None:
        shared = mask.derived[key] = _shared_fields(Call(q, k, v, mask, scale), backend)
    if not shared:
        return None
    out = empty_like(q, v.shape[3])
    fields = dict(shared, scale=scale, out=out)
    fields.update(q=native.in_rows(q), k=native.in_rows(k), v=native.in_rows(v))
    native.run(_native.kernel.attend, fields)
    return out


def _shared_fields(call: Call, backend: str) -> dict[str, Any]:
    """The kernel's arguments that hold for any inputs of these shapes, or none."""
    checks.check_inputs(*call[:4])
    checks.check_lists(call.mask, call.q.shape[2])
    call = call.prepared()
    chosen = find(backend).choose(call)
    if not isinstance(chosen, native.Native) or call.q.shape[3] != call.v.shape[3]:
        return {}
    return native.problem_fields(call) | {"decodes": native.decodes(call.q)}
