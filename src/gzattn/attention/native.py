"""The C++ kernel, for the CPU. csrc/arguments.h names the arguments of its functions."""

import functools
import os
from typing import Any

import torch
from torch import Tensor

from gzattn import _native
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, fill_lse
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.problem import Problem
from gzattn.attention.clusters.settings import Clustering
from gzattn.errors import GzattnError
from gzattn.masks.layout import TENSORS, Layout

_DTYPES = (torch.float32, torch.bfloat16, torch.float16)  # in the order of the kernel's DType
_KEY_DTYPES = (*_DTYPES, torch.int8)  # of which pages take the last too, as cache/dtypes.py has it
_HELD_FLOATS = 2**17  # by each thread, of the sums for the keys' gradient, unless one head has more


class _Clusters:
    def members(self, p: Problem) -> Tensor:
        (pages,) = attend_pages(p.q, p.k, p.v, None, p.rule, p.mask.block_size, p.pages)
        count = p.mask.length // p.span
        own = pages.view(torch.int32)[:, :, :count, : p.span].flatten(2)
        return own + torch.arange(count * p.span, device="cpu") // p.span * p.span

    def forward(self, p: Problem, out: Tensor, lse: Tensor, counts: Tensor | None) -> None:
        fields = dict(described(p.mask), masked=True, scale=p.scale, lse=lse, counts=counts)
        attend_pages(p.q, p.k, p.v, out, p.rule, p.mask.block_size, p.pages, fields)

    def backward(
        self, p: Problem, results: list[Tensor], sums: list[Tensor], moments: Tensor
    ) -> None:
        (batch, kv_heads, length, dim), value_dim = p.k.shape, p.v.shape[3]
        queues, threads = batch * kv_heads, torch.get_num_threads()
        shares = min(-(-2 * threads // queues), p.q.shape[2]) if queues % threads else 1
        wide, wide_value = (n + -n % _native.kernel.STRIP for n in (dim, value_dim))
        shapes = ((length, wide), (length, wide_value), (moments.shape[2], 2 * wide + wide_value))
        own = [moments.new_zeros((batch, kv_heads * shares, *shape)) for shape in shapes]
        fields = dict(described(p.mask), masked=True, scale=p.scale, shares=shares, grad_q=sums[0])
        fields.update(zip(("lse", "grad_out", "grad_lse"), results[1:], strict=True))
        fields.update(zip(("grad_k", "grad_v", "grad_moments"), own, strict=True))
        attend_pages(p.q, p.k, p.v, results[0], p.rule, p.mask.block_size, p.pages, fields)
        parts = [*own[:2], *own[2].tensor_split((wide, 2 * wide), 3)]
        for to, part in zip(
            [*sums[1:3], *sums[3].tensor_split((dim, 2 * dim), 3)], parts, strict=True
        ):
            to.copy_(part[..., : to.shape[3]].unflatten(1, (kv_heads, shares)).sum(2))


def attend_pages(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    out: Tensor | None,
    rule: Clustering,
    block_size: int,
    pages: Pages | None,
    fields: dict[str, Any] | None = None,
) -> list[Tensor]:
    """Calls csrc/pages, and gives the tensors of the pages. Without any, attention is dense."""
    (batch, heads, queries, dim), (_, kv_heads, length, _) = q.shape, k.shape
    value_dim, span = (v if out is None else out).shape[3], rule.span(block_size)
    size = _native.kernel.page_bytes(dim, value_dim, block_size, span, rule.open_share > 0)
    tensors, made = pages.room(k, span, ((size,), torch.uint8)) if pages else ([], 0)
    given = {"scale": 1.0, "cap": 0.0, "window": 0, "masked": False, "shares": 0} | (fields or {})
    given.update(batch=batch, heads=heads, kv_heads=kv_heads, queries=queries, length=length)
    given.update(dim=dim, value_dim=value_dim, block_size=block_size, span=span, made=made)
    given.update(open_blocks=rule.open_blocks, open_share=rule.open_share, whole=rule.whole)
    given.update(summaries=rule.summaries, pages=next(iter(tensors), None), out=out)
    given.update(dtype=_DTYPES.index(q.dtype), key_dtype=_KEY_DTYPES.index(k.dtype))
    given.update(q=in_rows(q), k=in_rows(k), v=in_rows(v))
    run(_native.kernel.attend_pages, given)
    if pages:
        pages.length = length
    return tensors


class Native(Backend, name="native"):
    checks_lists = has_link_bias = has_window = True
    clusters = _Clusters()

    def priority(self, call: Call) -> float:
        return 2 if call.q.is_cpu else 0

    def obstacle(self, call: Call) -> str:
        return obstacle(call.q)

    def forward(self, call: Call, out: Tensor, stats: Tensor, lse: Tensor | None) -> None:
        launch(
            _native.kernel.attend,
            call,
            out=out,
            stats=stats,
            decodes=decodes(out),
            **_priors(call),
        )
        fill_lse(lse, stats, call.scale)

    def backward(self, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
        out, stats, grad, grad_lse = given
        tiled = functools.partial(
            launch, _native.kernel.attend, call, decodes=False, **_priors(call)
        )
        if decodes(out):  # the tiles must find their own bits again, and decoding rounds otherwise
            out, stats = out.new_empty(out.shape), stats.new_empty(stats.shape)
            tiled(out=out, stats=stats)
        fields: dict[str, Any] = {"grad_q": grad_q, "grad_lse": grad_lse, "grad_out": in_rows(grad)}
        batch, heads, length, dim = call.k.shape
        width = dim + -dim % _native.kernel.BAND  # the sums' rows are padded to whole vectors
        rounds = out.dtype != torch.float32 and not call.clustering  # which adds to the sums later
        if rounds:  # a few heads at a time, so that their sums take little memory
            held = torch.get_num_threads() * max(_HELD_FLOATS // (length * width), 1)
            batch, heads = 1, min(held, batch * heads)
            fields["rounded_k"], fields["rounded_v"] = (out.new_empty(call.k.shape) for _ in "kv")
            fields["held_queues"] = heads
        grad_k, grad_v = (stats.new_empty(batch, heads, length, width) for _ in "kv")
        tiled(out=in_rows(out), stats=in_rows(stats), grad_k=grad_k, grad_v=grad_v, **fields)
        return (fields["rounded_k"], fields["rounded_v"]) if rounds else (grad_k, grad_v)


def obstacle(q: Tensor) -> str:
    """Why the kernel cannot take these inputs, or nothing."""
    if not q.is_cpu:
        return f"the native kernel runs on the CPU, not on {q.device.type}"
    if q.dtype not in _DTYPES:
        return f"the native kernel takes float32, bfloat16 and float16, not {q.dtype}"
    return _native.MISSING


@functools.cache
def instruction_sets() -> list[str]:
    """The builds that this processor can run, fastest first."""
    return [] if _native.MISSING else _native.kernel.instruction_sets()


def instruction_set() -> str:
    """The build in use."""
    known = instruction_sets()
    name = os.environ.get("GZATTN_ISA") or known[0]
    if name not in known:
        raise GzattnError(
            f"GZATTN_ISA is {name!r}, which this processor cannot run: "
            f"unset it, or choose from {', '.join(known)}"
        )
    return name


def machine() -> tuple[str, int]:
    """The first two arguments of the kernel's functions: the build, and the number of threads."""
    return instruction_set(), torch.get_num_threads()


def burn(dtype: torch.dtype, rounds: int) -> float:
    """Runs bare multiply-adds of the kind used for `dtype` on all threads; gives their FLOPs."""
    return _native.kernel.burn(*machine(), dtype=_DTYPES.index(dtype), rounds=rounds)


def decodes(q: Tensor) -> bool:
    return q.shape[2] <= _native.kernel.FEW_QUERIES


def _priors(call: Call) -> dict[str, Any]:
    if call.own_priors is None:
        return {}
    priors = in_rows(call.own_priors).expand(-1, call.mask.link_heads, -1, -1)
    return {"own_priors": priors, "grad_priors": call.grad_priors}


def in_rows(x: Tensor) -> Tensor:
    return x if x.stride()[3] == 1 else x.contiguous()


def described(mask: Layout) -> dict[str, Any]:
    """The mask's part of the kernel's arguments. All layers of a step share it."""
    if "native" not in mask.derived:
        batch, blocks, (_, rows, width) = mask.batch, mask.blocks, mask.links.shape
        mask.derived["native"] = dict(
            zip(TENSORS, mask.tensors, strict=True),
            batch=batch,
            heads=mask.heads,
            length=mask.length,
            block_size=mask.block_size,
            blocks=blocks,
            groups=(mask.offsets.numel() - 1) // (batch * blocks),
            listed=mask.indices.numel(),
            link_heads=mask.link_heads,
            link_rows=rows,
            link_width=width,
            window_tokens=mask.window_tokens,
            sinks=mask.sinks,
        )
    return mask.derived["native"]


def problem_fields(call: Call) -> dict[str, Any]:
    """The arguments of every function that takes a Problem, but for q, k and v."""
    _, _, queries, dim = call.q.shape
    sizes = {"queries": queries, "dim": dim, "kv_heads": call.k.shape[1]}
    return dict(described(call.mask), **sizes, scale=call.scale, dtype=_DTYPES.index(call.q.dtype))


def launch(function: Any, call: Call, **fields: Any) -> None:
    """Calls a function of the kernel that takes a Problem, and these further `fields`."""
    fields.update(problem_fields(call), q=in_rows(call.q), k=in_rows(call.k), v=in_rows(call.v))
    run(function, fields)


def run(function: Any, fields: dict[str, Any]) -> None:
    isa, threads = machine()
    try:
        function(isa, threads, fields)
    except ValueError as error:
        raise GzattnError(f"the mask is damaged, since {error}: build it again") from error
