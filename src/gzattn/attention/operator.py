"""Running a back end, mostly inside the operators gzattn::attention and gzattn::attention_backward.

They hide a back end's bookkeeping from compilers and tracers. A traced program calls them without
`gzattn.attention`, so they check its tensors themselves. The other arguments are constants.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gzattn._compile import can_skip_dispatch, eager, is_recorded, outside_transforms, transformed
from gzattn.attention import checks, transforms, work
from gzattn.attention.backend import Backend, find
from gzattn.attention.call import Backward, Call, empty_like, sum_dtype
from gzattn.attention.clusters import merge as clusters
from gzattn.attention.clusters.settings import Clustering
from gzattn.errors import GzattnError
from gzattn.masks.layout import NUMBERS, TENSORS, Layout

Triple = tuple[Tensor, Tensor, Tensor]
Grads = tuple[Tensor, ...]  # of q, k, v and a call's own priors; without those, the last is empty


def attend(backend: Backend, call: Call) -> tuple[Tensor, Tensor]:
    """The output, and the log-sum-exp if it is wanted.

    The operator's dispatch takes as long as a decoding step, so it is skipped for plain inputs that
    have passed `check_inputs`. A recorded call leaves that check to the operator, and must say so:
    after a graph break the compiler may run this function uncompiled.
    """
    q, k, v, mask = call.q, call.k, call.v, call.mask
    if backend.is_eager(call):
        return _attend_eagerly(backend, call)
    inputs = (q, k, v) if call.own_priors is None else (q, k, v, call.own_priors)
    if not (call.recorded or mask.unchecked) and can_skip_dispatch(*inputs):
        checks.check_lists(mask, q.shape[2])
        if call.needs_grad:
            clustering = call.clustering and call.clustering._replace(whole=True)
            return _Direct.apply(backend, (*call[3:-3], clustering), *inputs)
        return _forward(backend, call, saves=False)[:2]
    if not (is_recorded() or q.is_meta or transformed()):
        mask = mask.host.interned()
    return torch.ops.gzattn.attention(*_arguments(backend, call, mask))[:2]


@eager
def _attend_eagerly(backend: Backend, call: Call) -> tuple[Tensor, Tensor]:
    mask = outside_transforms(checks.plain_mask(call).widened)(*call.q.shape[:2])
    call = call._replace(mask=mask).prepared()
    work.record(call)
    return backend.attend_padded(call)


def _arguments(backend: Backend, call: Call, mask: Layout) -> tuple[Any, ...]:
    """In the order of _INPUTS. Only the settings of `clustering` pass, and not its pages."""
    options = (backend.name, *call[4:8], *(call.clustering or Clustering(False))[:5])
    return *call[:3], call.own_priors, *mask.tensors, *mask.numbers, *options


def _parsed(q: Tensor, k: Tensor, v: Tensor, priors: Tensor | None, *rest: Any) -> tuple[str, Call]:
    """The other way."""
    backend, scale, lse, cap, recorded, *settings = rest[transforms.MASK_FIELDS :]
    mask = Layout.from_fields(*rest[: transforms.MASK_FIELDS])
    clustering = Clustering(*settings) if any(settings[:4]) else None
    return backend, Call(q, k, v, mask, scale, lse, cap, recorded, clustering, priors)


def _checked(*arguments: Any) -> tuple[Backend, Call]:
    name, call = _parsed(*arguments)
    checks.check_tensors(*call[:3])
    checks.check_layout(call.mask)
    checks.check_inputs(*call[:4])
    checks.check_own_priors(call)
    backend = find(name).choose(call)
    checks.check_lists(call.mask, call.q.shape[2], read=not backend.checks_lists)
    checks.check_recorded_queries(call)
    return backend, call


class _Direct(torch.autograd.Function):
    """Both passes without the operators, as long as nothing observes them."""

    @staticmethod
    def forward(ctx: Any, backend: Backend, options: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        ctx.backend, ctx.options = backend, options
        out, lse, stats = _forward(backend, call := Call(*inputs[:3], *options, *inputs[3:]))
        ctx.save_for_backward(out, stats, *inputs)
        if not call.lse:
            ctx.mark_non_differentiable(lse)
        return out, lse

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        out, stats, *inputs = ctx.saved_tensors
        call = Call(*inputs[:3], *ctx.options, *inputs[3:])
        given = Backward(out, stats, grads[0], grads[1] if call.lse else None)
        if not (torch.is_grad_enabled() or is_recorded()) and can_skip_dispatch(out, *grads):
            return None, None, *_backward(ctx.backend, call, given)[: len(inputs)]
        arguments = _arguments(ctx.backend, call, call.mask.host)
        return None, None, *torch.ops.gzattn.attention_backward(*given, *arguments)[: len(inputs)]


class _Attention(transforms.Rule):
    @staticmethod
    def complete(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """A recorded program learns only here whether a backward pass may follow."""
        learns = torch.is_grad_enabled() and any(x.requires_grad for x in arguments[:3])
        return *arguments[:-1], arguments[-1] or learns

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        arguments, end = inputs[1:], 4 + len(TENSORS)
        ctx.options, ctx.lse = arguments[end:], _parsed(*arguments)[1].lse
        ctx.save_for_backward(output[0], output[2], *arguments[:end])
        ctx.mark_non_differentiable(*output[1 + ctx.lse :])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        out, stats, *tensors = ctx.saved_tensors
        given = Backward(out, stats, grads[0], grads[1] if ctx.lse else None)
        *found, of_priors = torch.ops.gzattn.attention_backward(*given, *tensors, *ctx.options)
        others = [None] * (len(TENSORS) + len(ctx.options))
        return None, *found, None if tensors[3] is None else of_priors, *others


def _padded(x: Tensor, dim: int) -> Tensor:
    """Features of zero change neither scores nor the other features' sums."""
    return x if x.shape[3] == dim else F.pad(x, (0, dim - x.shape[3]))


def _of_one_width(call: Call) -> Call:
    q, k, v = (_padded(x, max(call.q.shape[3], call.v.shape[3])) for x in call[:3])
    return call._replace(q=q, k=k, v=v)


def _cropped(x: Tensor, q: Tensor, dim: int) -> Tensor:
    return x if x.shape[3] == dim else empty_like(q, dim).copy_(x[..., :dim])


def _new_rows(q: Tensor, wanted: bool) -> Tensor:
    """For the log-sum-exp. Sizes that are not in a tuple are parsed faster."""
    return q.new_empty(*q.shape[:3] if wanted else [0], dtype=sum_dtype(q))


def _new_stats(q: Tensor) -> Tensor:
    batch, heads, queries, _ = q.shape
    return q.new_empty(batch, heads, queries, 2, dtype=torch.float32)


def _forward(backend: Backend, call: Call, saves: bool = True) -> Triple:
    """The output, the log-sum-exp, and if it `saves` what the backward pass needs."""
    call, q, dim = call.prepared(), call.q, call.v.shape[3]
    work.record(call)
    padded = call if dim == q.shape[3] else _of_one_width(call)
    out, stats = empty_like(q, padded.q.shape[3]), _new_stats(q)
    lse = _new_rows(q, call.lse) if call.lse or saves else stats  # which nobody will read
    backend.forward(padded, out, stats, lse if call.lse else None)
    out = out if padded is call else _cropped(out, q, dim)
    if call.clustering:
        stats = clusters.forward(backend, call, out, lse, stats if saves else None)
    return out, lse, stats


def _backward(backend: Backend, call: Call, given: Backward) -> Grads:
    if call.cap:
        raise GzattnError(
            "gzattn does not support training through soft-capped attention: call gzattn.hf.disable"
        )
    call, (q, k, v) = call.prepared(), call[:3]
    given, extras = clusters.backward(backend, call, given) if call.clustering else (given, [])
    if (priors := call.own_priors) is not None:
        shape = (q.shape[0], call.mask.link_heads, *priors.shape[2:])
        call = call._replace(grad_priors=priors.new_zeros(shape))
    padded = call if q.shape[3] == v.shape[3] else _of_one_width(call)
    dim = padded.q.shape[3]
    given = Backward(_padded(given.out, dim), given.stats, _padded(given.grad, dim), given.grad_lse)
    grad_q = empty_like(q, dim)
    totals = backend.backward(padded, given, grad_q)
    grad_q = _cropped(grad_q, q, q.shape[3])
    grad_k, grad_v = totals[0][..., : k.shape[3]], totals[1][..., : v.shape[3]]
    if extras:
        grad_q, grad_k, grad_v = grad_q.add_(extras[0]), grad_k + extras[1], grad_v + extras[2]
    grads = grad_q, grad_k.to(k.dtype).contiguous(), grad_v.to(v.dtype).contiguous()
    if priors is None or call.grad_priors is None:
        return *grads, q.new_empty(0)
    return *grads, call.grad_priors.sum_to_size(priors.shape)


def _checked_backward(*arguments: Any) -> Grads:
    given, (backend, call) = Backward(*arguments[:4]), _checked(*arguments[4:])
    out, lse, stats = _results_like(call._replace(q=call.q.to("meta"), lse=True))
    for x, like in zip(given, (out, stats, out, lse), strict=True):
        wanted = (like.shape, like.dtype, call.q.device)
        if x is not None and (x.shape, x.dtype, x.device) != wanted:
            raise GzattnError("the backward pass got results or gradients of other inputs")
    return _backward(backend, call._replace(lse=given.grad_lse is not None), given)


def _results_like(call: Call) -> Triple:
    q, lse = call.q, _new_rows(call.q, call.lse)
    widths = clusters.widths(call)
    stats = lse.new_empty((*lse.shape, sum(widths))) if call.clustering else _new_stats(q)
    return empty_like(q, call.v.shape[3]), lse, stats


def _fake_forward(*arguments: Any) -> Triple:
    call = _parsed(*arguments)[1]
    if call.mask.offsets.device.type == "meta" != call.q.device.type:  # a real call comes here too
        raise GzattnError("the mask is on the meta device: move it to that of the inputs")
    return _results_like(call)


def _fake_backward(*arguments: Any) -> Grads:
    q, k, v, *_ = call = _parsed(*arguments[4:])[1]
    priors = q.new_empty(0) if call.own_priors is None else call.own_priors
    return empty_like(q, q.shape[3]), *(x.new_empty(x.shape) for x in (k, v, priors))


_INPUTS = (
    "Tensor q, Tensor k, Tensor v, Tensor? own_priors, "
    + "".join([f"Tensor {name}, " for name in TENSORS] + [f"SymInt {name}, " for name in NUMBERS])
    + "str backend, float scale, bool lse, float cap, bool recorded, "
    "bool summaries, SymInt open_blocks, SymInt cluster_span, float open_share, bool whole"
)
transforms.define(
    f"attention({_INPUTS}) -> (Tensor, Tensor, Tensor)",
    lambda *arguments: _forward(*_checked(*arguments)),
    _fake_forward,
    _Attention,
)
transforms.define(
    f"attention_backward(Tensor out, Tensor stats, Tensor grad, Tensor? grad_lse, {_INPUTS})"
    " -> (Tensor, Tensor, Tensor, Tensor)",
    _checked_backward,
    _fake_backward,
)
