"""Running a back end, mostly inside the operators gzattn::attention and gzattn::attention_backward.

They hide a back end's bookkeeping from compilers and tracers. A traced program calls them without
`gzattn.attention`, so they check their arguments themselves.
"""

import math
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
from gzattn.masks.layout import TENSORS, Layout

Triple = tuple[Tensor, Tensor, Tensor]
Grads = tuple[Tensor, ...]  # of q, k, v and a call's own priors; without those, the last is empty

_PRIORS = 3 + transforms.MASK_FIELDS + transforms.OWN_PRIORS  # their place among the arguments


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
    clustering = (call.clustering or Clustering(False))[:4]
    options = (call.scale or None, backend.name, call.lse, call.cap, call.recorded, *clustering)
    return (
        call.q,
        call.k,
        call.v,
        *mask.tensors,
        *mask.numbers,
        *options,
        call.own_priors,
        *mask.window,
    )


def _parsed(q: Tensor, k: Tensor, v: Tensor, *rest: Any) -> tuple[str, Call]:
    """The other way. PyTorch leaves out the last arguments where they have their defaults."""
    scale, backend, *options = rest[transforms.MASK_FIELDS :]
    window = (*options[8:], 0)[:2] if options[8:] else ()
    mask = Layout.from_fields(*rest[: transforms.MASK_FIELDS], *window)
    clustering = Clustering(*options[3:7], *options[10:]) if any(options[3:7]) else None
    call = Call(q, k, v, mask, scale or 0.0, *options[:3])
    return backend, call._replace(clustering=clustering, own_priors=next(iter(options[7:]), None))


def _checked(*arguments: Any) -> tuple[Backend, Call]:
    name, call = _parsed(*arguments)
    checks.check_tensors(*call[:3])
    checks.check_layout(call.mask)
    checks.check_inputs(*call[:4])
    scaled = not call.scale or checks.SMALLEST_SCALE <= call.scale < math.inf
    unfit = call.clustering and not (call.lse and all(x >= 0 for x in call.clustering[:4]))
    if unfit or not scaled:
        raise GzattnError(f"the operator takes no scale of {call.scale} with {call.clustering}")
    checks.check_own_priors(call)
    if call.clustering:
        checks.check_no_window(call.mask.window_tokens)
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
        open_share, *later = arguments[_PRIORS - 1 :] or (0,)
        learns = torch.is_grad_enabled() and any(x.requires_grad for x in arguments[:3])
        if not (open_share and learns):
            return arguments
        return *arguments[:_PRIORS], *later[:3], *(None, 0, 0)[len(later) :], True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        arguments, end = inputs[1:], 3 + len(TENSORS)
        call = _parsed(*arguments)[1]
        ctx.numbers, ctx.later = arguments[end:_PRIORS], arguments[_PRIORS + 1 :]
        ctx.count, ctx.lse = len(arguments), call.lse
        ctx.save_for_backward(output[0], output[2], *arguments[:end], call.own_priors)
        ctx.mark_non_differentiable(*output[1 + ctx.lse :])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
        out, stats, *inputs, priors = ctx.saved_tensors
        given = Backward(out, stats, grads[0], grads[1] if ctx.lse else None)
        arguments = (*inputs, *ctx.numbers, priors, *ctx.later)[: ctx.count]
        found = torch.ops.gzattn.attention_backward(*given, *arguments)[: 3 + (priors is not None)]
        by_place = dict(zip((0, 1, 2, _PRIORS), found, strict=False))
        return None, *map(by_place.get, range(ctx.count))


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
    grad_k, grad_v = (
        total if total.shape == x.shape else total[..., : x.shape[3]]
        for total, x in zip(totals, (k, v), strict=True)
    )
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
    stats = (
        lse.new_empty((*lse.shape, sum(clusters.widths(call))))
        if call.clustering
        else _new_stats(q)
    )
    return empty_like(q, call.v.shape[3]), lse, stats


def _fake_forward(*arguments: Any) -> Triple:
    call = _parsed(*arguments)[1]
    if (
        call.mask.offsets.device.type == "meta" != call.q.device.type
    ):  # which leads a real call here
        raise GzattnError("the mask is on the meta device: move it to that of the inputs")
    return _results_like(call)


def _fake_backward(*arguments: Any) -> Grads:
    q, k, v, *_ = call = _parsed(*arguments[4:])[1]
    priors = q.new_empty(0) if call.own_priors is None else call.own_priors
    return empty_like(q, q.shape[3]), *(x.new_empty(x.shape) for x in (k, v, priors))


_QKV = "Tensor q, Tensor k, Tensor v"
_MASK = "".join(f"Tensor {name}, " for name in TENSORS)
_MASK += "SymInt length, SymInt block_size, SymInt link_heads, float? scale, str backend"
_INPUTS = (
    f"{_QKV}, {_MASK}, bool lse=False, float cap=0.0, bool recorded=False, "
    "bool summaries=False, SymInt open_blocks=0, SymInt cluster_span=0, float open_share=0.0, "
    "Tensor? own_priors=None, SymInt window_tokens=0, SymInt sinks=0, bool whole=False"
)
_GIVEN = "Tensor out, Tensor stats, Tensor grad, Tensor? grad_lse"
_THREE = "Tensor, Tensor, Tensor"
_LIBRARY = torch.library.Library("gzattn", "DEF")
for _schema in (
    f"attention({_INPUTS}) -> ({_THREE})",
    f"attention_backward({_GIVEN}, {_INPUTS}) -> ({_THREE}, Tensor)",
):  # a CUDA graph's replay would skip the planning for a new mask
    _LIBRARY.define(_schema, tags=[torch.Tag.cudagraph_unsafe])
_LIBRARY.impl("attention", lambda *x: _forward(*_checked(*x)), "CompositeExplicitAutograd")
torch.library.register_fake("gzattn::attention", _fake_forward)
transforms.register(_LIBRARY, torch.ops.gzattn.attention.default, 3, _Attention)
_LIBRARY.impl("attention_backward", _checked_backward, "CompositeExplicitAutograd")
torch.library.register_fake("gzattn::attention_backward", _fake_backward)
transforms.register(_LIBRARY, torch.ops.gzattn.attention_backward.default, 7)
