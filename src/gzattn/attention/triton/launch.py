"""From tensors and a Layout to the kernels' arguments. Nothing here waits for the device."""

import itertools
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from triton import cdiv

from gzattn.attention.backend import GRID_LIMIT
from gzattn.attention.call import Backward, Call
from gzattn.attention.triton import decoding, tiled
from gzattn.attention.triton.common import Lists, Sizes, View, encoded
from gzattn.attention.triton.tiles import FEW_QUERIES, Config, Tiles
from gzattn.masks.layout import Layout

ALIGNMENT = 16  # of addresses, strides and dims: Triton then loads whole vectors
_DECODING_TILE = 4096  # features of keys per step
_DECODING_PROGRAMS = 1024  # several for each multiprocessor of a large GPU
_MOST_PARTS = 32


class _Extents(NamedTuple):
    block: int  # positions in the longest block
    slots: int  # of the longest list, with the links


def forward(config: Config, call: Call, out: Tensor, stats: Tensor) -> None:
    result = _aligned_output(out)
    views = [view(x) for x in (*call[:3], result)]
    if out.shape[2] <= FEW_QUERIES:
        _decode(config, views, stats, call)
    else:
        _tile(tiled.forward, config.forward, config, [*views, stats], call)
    _copy_back(result, out)


def backward(config: Config, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
    (out, stats, grad, grad_lse), mask = given, call.mask
    views, grad_view = [view(x) for x in call[:3]], view(grad)
    if out.shape[2] <= FEW_QUERIES:  # decoding rounds its scores otherwise than the tiles do
        out, stats = _new_like(out), stats.new_empty(stats.shape)
        arguments = [*views, view(out), stats]
        _tile(tiled.forward, config.forward, config, arguments, call)
    deltas = stats.new_zeros(stats.shape[:3])
    if grad_lse is not None:
        deltas.copy_(grad_lse)
    new = stats.new_empty if call.grad_priors is None else stats.new_zeros  # for the padding
    links = new((mask.link_heads, *mask.links.shape, 2))
    saved = tiled.Saved(stats.contiguous(), deltas, links)

    result, grad_k, grad_v = _aligned_output(grad_q), _new_like(call.k), _new_like(call.v)
    arguments = [*views, view(out), grad_view, view(result), saved]
    _tile(tiled.grad_queries, config.backward, config, arguments, call)
    _copy_back(result, grad_q)
    if call.grad_priors is not None:
        call.grad_priors.copy_(links[:, :, -out.shape[2] :, :, 1].transpose(0, 1))
    transposed = _transposed(mask, out.device)
    arguments = [*views, grad_view, view(grad_k), view(grad_v), saved, transposed]
    _tile(tiled.grad_keys, config.backward, config, arguments, call)
    return grad_k[..., : grad.shape[3]], grad_v[..., : grad.shape[3]]


def _tile(kernel: Any, tiles: Tiles, config: Config, arguments: list[Any], call: Call) -> None:
    owner, mask = call.k if kernel is tiled.grad_keys else call.q, call.mask
    batch, heads, positions, _ = owner.shape
    parts = cdiv(min(_extents(mask).block, positions), tiles.rows)
    run(
        kernel,
        (mask.blocks * parts, heads, batch),
        *arguments,
        *described(call, parts),
        float(call.scale),
        ROWS=tiles.rows,
        STEP=tiles.step,
        WIDTH=config.width,
        WINDOWED=config.windowed,
        num_warps=tiles.warps,
        num_stages=tiles.stages,
    )


def _decode(config: Config, views: list[View], stats: Tensor, call: Call) -> None:
    batch, heads, queries, _ = stats.shape
    width, step, scale = config.width, _DECODING_TILE // config.width, float(call.scale)
    count = parts_for(batch * heads * queries, cdiv(_extents(call.mask).slots or 1, 2 * step))
    parts = stats.new_empty((batch, heads, queries, count, width + 2))
    lists, sizes = described(call, count)
    grid = (queries * count, heads, batch)
    constants = (step, width, config.windowed)
    run(decoding.decode, grid, *views[:3], parts, lists, sizes, scale, *constants, num_stages=1)
    grid = (queries, heads, batch)
    run(decoding.merge, grid, parts, views[3], stats, sizes, scale, _MOST_PARTS, width)


def parts_for(programs: int, most: int) -> int:
    """Into how many each of these programs must be cut to fill a GPU."""
    return min(cdiv(_DECODING_PROGRAMS, programs), _MOST_PARTS, most)


def run(kernel: Any, grid: tuple[int, int, int], *arguments: Any, **options: int) -> None:
    """In as many pieces as CUDA's limit on a grid demands. The Sizes tell each where it lies."""
    programs, heads, batch = grid
    for head, sequence in itertools.product(*(range(0, n, GRID_LIMIT) for n in (heads, batch))):
        piece = (programs, min(heads - head, GRID_LIMIT), min(batch - sequence, GRID_LIMIT))
        own = [
            encoded(x._replace(first_head=head, first_sequence=sequence)) if type(x) is Sizes else x
            for x in arguments
        ]
        _start(kernel, piece, *own, **options)


def _start(kernel: Any, grid: tuple[int, int, int], *arguments: Any, **options: int) -> None:
    kernel[grid](*arguments, **options)


def described(call: Call, parts: int) -> tuple[Lists, Sizes]:
    q, k, _, mask = call[:4]
    shapes = (q.shape[2], mask.length, mask.heads, mask.heads // k.shape[1])
    _, link_rows, link_slots = mask.links.shape
    lists = (mask.groups, mask.blocks, mask.block_size, mask.link_heads, link_rows, link_slots)
    tensors, biased = Lists(*mask.on(q.device).tensors), call.own_priors is not None
    if biased:
        earlier = (0, 0, mask.links.shape[1] - q.shape[2], 0)  # rows that no query reads
        planes = F.pad(call.link_priors().transpose(0, 1), earlier).contiguous()
        tensors = tensors._replace(priors=planes)
    window = (mask.window_tokens, mask.sinks)
    return tensors, Sizes(*shapes, *lists, int(biased), *window, parts, mask.batch)


def _strides(x: Tensor) -> list[int]:
    return [stride * (size > 1) for stride, size in zip(x.stride()[:3], x.shape, strict=False)]


def _is_aligned(x: Tensor) -> bool:
    numbers = (x.data_ptr(), x.shape[3], *_strides(x))
    return x.stride(3) == 1 and not any(number % ALIGNMENT for number in numbers)


def aligned(x: Tensor) -> Tensor:
    """Copies what is not aligned, so that one compiled kernel serves every layout."""
    return x if _is_aligned(x) else F.pad(x, (0, -x.shape[3] % ALIGNMENT)).contiguous()


def view(x: Tensor) -> View:
    x = aligned(x)
    return View._make((x, *_strides(x), x.shape[3]))


def _new_like(x: Tensor) -> Tensor:
    return x.new_empty((*x.shape[:3], cdiv(x.shape[3], ALIGNMENT) * ALIGNMENT))


def _aligned_output(x: Tensor) -> Tensor:
    return x if _is_aligned(x) else _new_like(x)


def _copy_back(result: Tensor, x: Tensor) -> None:
    if result is not x:
        x.copy_(result[..., : x.shape[3]])


def _extents(mask: Layout) -> _Extents:
    if "triton" not in mask.derived:
        slots = int(mask.offsets.diff().max()) * mask.block_size + mask.links.shape[2]
        mask.derived["triton"] = _Extents(int(mask.starts.diff().max()), slots)
    return mask.derived["triton"]


def _transposed(mask: Layout, device: torch.device) -> tiled.Transposed:
    """Sorted on the device, once for all layers."""
    key = ("triton", device)
    if key not in mask.derived:
        own, keys = mask.on(device), mask.batch * mask.length
        rows = torch.repeat_interleave(own.offsets.diff(), output_size=len(own.indices))
        blocks = rows % mask.blocks
        offsets, order = _grouped(rows - blocks + own.indices, len(own.offsets) - 1)
        targets = own.links + torch.arange(0, keys, mask.length, device=device)[:, None, None]
        links = _grouped(targets.where(own.priors > -torch.inf, keys).flatten(), keys)
        indices = blocks[order].int()
        cut = own.cut_blocks()[order].int() if mask.window_tokens else indices  # else never read
        mask.derived[key] = tiled.Transposed(offsets, indices, cut, *links)
    return mask.derived[key]


def _grouped(targets: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Where each of `count` targets begins among the sorted ones, and their order."""
    targets, order = targets.sort(stable=True)
    return torch.searchsorted(targets, torch.arange(count + 1, device=targets.device)), order
