"""Compiled FlexAttention, with its BlockMask made straight from our lists."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gzattn._compile import (
    eager,
    hidden_from_checkpoints,
    recompile_limit,
    recorder,
    refuse,
    transformed,
    while_compiling,
    without_autocast,
)
from gzattn.attention import operator, trial
from gzattn.attention.backend import GRID_LIMIT, Backend, find
from gzattn.attention.call import Call
from gzattn.attention.checks import plain_mask
from gzattn.errors import warn
from gzattn.masks.layout import Layout

if TYPE_CHECKING:
    from torch.nn.attention.flex_attention import BlockMask

_DIMS = range(16, 257)
_MAX_TABLE = 2**28  # entries; a BlockMask is four int32 tables [batch, heads, blocks, blocks]
_VARIANTS = 64  # compilations allowed: dtypes, head shapes and grad modes each need their own

# For CUDA, best first: the positions that a program owns, those it takes at a time, and the stages.
_TILES = ((128, 64, 3), (64, 64, 3), (64, 32, 2), (32, 32, 2), (32, 16, 1), (16, 16, 1))
_ANY_TILE = 128  # a block size that all of PyTorch's own choices divide


# The kernels that PyTorch makes depend on shapes, strides and global state, and it makes a new one
# whenever it sees fit. So the compilations are counted, and each is followed by a trial.
_compilations = 0
_probed: set[tuple[Any, ...]] = set()  # inputs that need no new kernel, by their shapes and strides
_faults: dict[tuple[Any, ...], str] = {}  # by _configuration
_unfinished: dict[tuple[Any, ...], int] = {}  # trials that ran out of memory: what they trusted


class _Untried(Backend):
    def is_eager(self, call: Call) -> bool:
        return True

    def attend(self, call: Call) -> tuple[Tensor, None]:
        with without_autocast(call.q.device.type):  # which would only cost another compilation
            return attend(call), None


class Flex(_Untried, name="flex"):
    has_lse = False
    has_link_bias = has_window = True

    def priority(self, call: Call) -> float:
        """Decoding is left to `sdpa`, which reads only the listed keys."""
        q, mask = call.q, call.mask
        if q.is_cpu or recorder():  # a recording serves any size, so it may not look at them
            return 0 if q.is_cpu else 2
        return 0 if q.shape[2] < min(mask.length, mask.block_size + 1) else 2

    @eager
    def obstacle(self, call: Call) -> str:
        if transformed():
            return "the flex back end does not run under torch.func or forward-mode autograd"
        key, mask = _configuration(call), plain_mask(call)
        inputs = (key, *((x.shape, x.stride(), x.requires_grad) for x in call[:3]))
        reason = obstacle(*call[:3], mask) or _faults.get(key, "")
        if not reason and inputs not in _probed:
            reason = _trial(call, _compilations)
            _probed.add(inputs)
        return reason

    def attend(self, call: Call) -> tuple[Tensor, None]:
        """It is too late to step down if something that `obstacle` overlooks made a new kernel."""
        before, results = _compilations, super().attend(call)
        if _compilations != before and (reason := _trial(call, before)):
            refuse(f'{reason}: pass backend="sdpa"')
        return results


def _configuration(call: Call) -> tuple[Any, ...]:
    q, v = call.q, call.v
    blocks = (call.mask.block_size, bool(call.mask.window_tokens))
    return q.device, q.dtype, q.shape[3], v.shape[3], *blocks, _trains(call)


def _trains(call: Call) -> bool:
    """Whether FlexAttention needs a backward pass. A link's bias does not pass through it."""
    return call._replace(own_priors=None).needs_grad


def _trial(call: Call, trusted: int) -> str:
    """Runs random inputs like the call's. Past `trusted` compilations, they must match `sdpa`.

    It stays on the caller's thread, whose state selects the kernel. Under checkpointing that can
    also be the only thread on which autograd serves this GPU.
    """
    q, backward, key = call.q, _trains(call), _configuration(call)
    trusted = _unfinished.setdefault(key, trusted)
    generator = torch.Generator(q.device).manual_seed(0)  # the user's random state stays as it is

    def random_like(x: Tensor) -> Tensor:
        span = 1 + sum(
            (size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True)
        )
        values = torch.randn(span, generator=generator, dtype=x.dtype, device=x.device)
        return values.as_strided(x.shape, x.stride()).detach().requires_grad_(x.requires_grad)

    def attempt() -> str:
        inputs = [random_like(x) for x in call[:3]]
        out, _ = operator.attend(_Untried(), Call(inputs[0], inputs[1], inputs[2], call.mask, 0))
        if _compilations == trusted:
            return ""
        wide = [x.detach().float().requires_grad_(x.requires_grad) for x in inputs]
        truth, _ = operator.attend(find("sdpa"), Call(wide[0], wide[1], wide[2], call.mask, 0))
        if not backward:
            return trial.difference([out], [truth], q.dtype)
        grad = random_like(out).detach()
        results, expected = (_with_grads(*pair, grad) for pair in ((out, inputs), (truth, wide)))
        return trial.difference(results, expected, q.dtype)

    with hidden_from_checkpoints(), without_autocast(q.device.type):
        reason = trial.judged(f"FlexAttention in {q.dtype} for heads of {q.shape[3]}", attempt)
    del _unfinished[key]
    _faults[key] = reason
    return reason


def _with_grads(out: Tensor, inputs: list[Tensor], grad: Tensor) -> list[Tensor]:
    out.backward(grad.to(out))
    return [out, *(out.new_zeros(()) if x.grad is None else x.grad for x in inputs)]


def obstacle(q: Tensor, k: Tensor, v: Tensor, mask: Layout) -> str:
    """Why FlexAttention cannot take these inputs, or nothing."""
    device, backward = q.device.type, Call(q, k, v, mask, 0).needs_grad
    if device not in ("cpu", "cuda"):
        return f"FlexAttention does not run on {device}"
    if q.dtype == torch.float64:
        return "FlexAttention does not take float64"
    if mask.link_heads == mask.heads:
        return "FlexAttention cannot express links, and every head has them"
    if device == "cpu" and backward:
        return "FlexAttention has no backward pass on the CPU"
    if not mask.is_regular:
        return "the flex back end does not take packed documents or shards"
    if q.shape[2] != mask.length:
        return "the flex back end needs as many queries as keys"
    if q.shape[0] * q.shape[1] * mask.blocks**2 > _MAX_TABLE:  # a shared mask will be widened
        return f"FlexAttention's tables for {mask.blocks:,} blocks would take over 4 GB"
    if device == "cpu":
        return ""
    dims, unit = (q.shape[3], v.shape[3]), 32 if backward else 16
    if odd := [dim for dim in dims if dim not in _DIMS]:
        return f"FlexAttention needs heads of {_DIMS[0]} to {_DIMS[-1]} features, not {odd[0]}"
    if mask.block_size % unit:
        return f"FlexAttention needs blocks of a multiple of {unit}, not {mask.block_size}"
    if max(q.shape[:2]) > GRID_LIMIT:
        return f"FlexAttention takes up to {GRID_LIMIT:,} sequences and as many heads"
    return ""


def block_mask(mask: Layout, device: torch.device) -> "BlockMask":
    """Diagonal blocks, and those that a window in tokens cuts, are partial. All others are full.

    Padding needs no masking: it comes last. Only compiled kernels follow the lists. `mask_mod`
    leaves them out, since looking them up there costs more shared memory than many GPUs have.
    """
    from torch.nn.attention.flex_attention import BlockMask

    key = ("flex", device)
    if key in mask.derived:
        return mask.derived[key]
    with torch.inference_mode(False):  # it may be reused in a later backward pass
        own = mask.on(device)
        offsets, keys, counts = own.offsets, own.indices, own.offsets.diff()
        rows = torch.repeat_interleave(counts, output_size=len(keys))
        indices = keys.new_zeros(len(counts), mask.blocks)
        indices[rows, torch.arange(len(keys), device=device) - offsets[rows]] = keys
        indices, counts = own.by_head(indices), own.by_head(counts.int())
        full = (counts - 1).clamp(0)  # the diagonal is last in each list
        if mask.window_tokens:
            full = full.minimum(mask.whole_blocks(counts))
        partial = (counts - full).clamp(1)
        # The partial blocks lie side by side, and end with the diagonal one.
        blocks = torch.arange(mask.blocks, device=device, dtype=torch.int32)
        last = ((blocks + 1 - partial)[..., None] + blocks).clamp(max=mask.blocks - 1)
        mask.derived[key] = BlockMask.from_kv_blocks(
            partial,
            last,
            full,
            indices,
            BLOCK_SIZE=mask.block_size,
            mask_mod=_windowed(mask, device) if mask.window_tokens else _causal,
            seq_lengths=(mask.length, mask.length),
        )
    return mask.derived[key]


def _causal(batch: Tensor, head: Tensor, query: Tensor, key: Tensor) -> Tensor:
    return key <= query


def _windowed(mask: Layout, device: torch.device) -> Callable[..., Tensor]:
    """Of each query, it hides the keys from the start of its window's blocks up to its window."""
    queries, size = torch.arange(mask.length, device=device), mask.block_size
    starts = (queries // size + 1 - mask.window_blocks).clamp(min=mask.sinks) * size
    stops = queries + 1 - mask.window_tokens

    def seen(batch: Tensor, head: Tensor, query: Tensor, key: Tensor) -> Tensor:
        return (key <= query) & ((key < starts[query]) | (key >= stops[query]))

    return seen


def kernel_options(dim: int, itemsize: int, block_size: int, shared: int) -> dict[str, Any]:
    """Tiles that divide the blocks and fit in `shared` bytes. PyTorch's own choice asks neither."""
    row = itemsize << (dim - 1).bit_length()

    def first(resident: int, largest: int) -> tuple[int, int, int]:
        """It holds `resident` tensors' own rows, two tensors' steps per stage, and the weights."""
        for rows, step, stages in _TILES:
            needed = (resident * rows + 2 * step * stages) * row + 4 * rows * step
            if block_size % rows == 0 and rows <= largest and needed <= shared:
                break
        return rows, step, stages

    scalar = itemsize == 4  # without tensor cores, larger tiles spill their registers
    rows, step, stages = first(1, 32 if scalar else 128 if row <= 256 else 64)
    options = {"fwd_BLOCK_M": rows, "fwd_BLOCK_N": step, "fwd_num_stages": stages}
    options["fwd_num_warps"] = 8 if rows == 128 else 4
    rows, step, stages = first(2, 16 if scalar else 64 if row <= 256 else 32)
    options |= {"bwd_BLOCK_N1": rows, "bwd_BLOCK_M1": step, "bwd_num_stages": stages}
    options |= {"bwd_BLOCK_M2": rows, "bwd_BLOCK_N2": step, "bwd_num_warps": 4}
    return options | {"FORCE_USE_FLEX_ATTENTION": True}  # its decoding kernel has other tiles


@while_compiling
def _count_compilation() -> None:
    global _compilations
    _compilations += 1


def _call(
    q: Tensor, k: Tensor, v: Tensor, blocks: "BlockMask", scale: Tensor, options: Any
) -> Tensor | None:
    """A function of our own, so that other users of FlexAttention do not share our limit."""
    from torch.nn.attention.flex_attention import flex_attention

    if not torch.compiler.is_dynamo_compiling():
        return None  # eager mode follows mask_mod alone, and would attend to everything
    _count_compilation()

    def scaled(score: Tensor, batch: Tensor, head: Tensor, query: Tensor, key: Tensor) -> Tensor:
        return score * scale  # a number would be compiled in

    grouped = bool(q.shape[1] != k.shape[1])
    out: Any = flex_attention(q, k, v, scaled, blocks, 1.0, grouped, kernel_options=options)
    return out


@functools.cache
def _compiled(tuned: bool) -> Callable[..., Tensor | None]:
    # With fullgraph, running out of compilations is an error and not a quadratic eager pass.
    return torch.compile(_call, fullgraph=True, options={"max_autotune": True} if tuned else None)


def attend(call: Call) -> Tensor:
    q, k, v, mask, scale = call[:5]
    if not torch.is_grad_enabled():  # on a CPU it refuses requires_grad even then
        q, k, v = (x.detach() for x in (q, k, v))
    options = None
    if q.is_cuda:
        gpu = torch.cuda.get_device_properties(q.device)
        shared = getattr(gpu, "shared_memory_per_block_optin", 2**16)  # ROCm does not say
        options = kernel_options(max(q.shape[3], v.shape[3]), q.itemsize, mask.block_size, shared)
    # The backward pass drops its own tiles that do not divide the block before it reads ours, and
    # only when it may tune does it have small ones.
    compiled = _compiled(_trains(call) and mask.block_size % _ANY_TILE > 0)
    factor = torch.full((), scale, dtype=torch.float32, device=q.device)
    with recompile_limit(_VARIANTS):
        out = compiled(q, k, v, block_mask(mask, q.device), factor, options)
    if out is None:
        warn("torch.compile is switched off, so the flex back end gives way to the slower sdpa")
        return operator.attend(find("sdpa"), call)[0]
    if not mask.link_heads:
        return out
    return torch.cat([out[:, : -mask.link_heads], _link_heads(call)], 1)


def _link_heads(call: Call) -> Tensor:
    """A BlockMask cannot name single keys, so these heads gather theirs."""
    q, k, v, mask, scale = call[:5]
    first, key = mask.heads - mask.link_heads, "link heads"
    if key not in mask.derived:
        mask.derived[key] = replace(mask, head_group=mask.head_group[first:])
    own = torch.arange(first, mask.heads, device=q.device) // (mask.heads // k.shape[1])
    inputs = (q[:, first:], k[:, own], v[:, own])
    linked = Call(*inputs, mask.derived[key], scale, own_priors=call.own_priors)
    return operator.attend(find("sdpa"), linked)[0]
