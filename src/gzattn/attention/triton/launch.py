"""From tensors and a Layout to the kernels' arguments. Nothing here waits for the device."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from triton import cdiv

from gzattn.attention.call import Backward, Call
from gzattn.attention.triton import tiled
from gzattn.attention.triton.common import Lists, Sizes, View, encoded
from gzattn.attention.triton.tiles import Config, Tiles
from gzattn.masks.layout import Layout

ALIGNMENT = 16  # of addresses, strides and dims: Triton then loads whole vectors


def forward(config: Config, call: Call, out: Tensor, stats: Tensor) -> None:
    result = aligned_output(out)
    views = [view(x) for x in (*call[:3], result)]
    _tile(tiled.forward, config.forward, config, [*views, stats], call)
    copy_back(result, out)


def backward(config: Config, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
    (out, stats, grad, grad_lse), mask = given, call.mask
    views, grad_view = [view(x) for x in call[:3]], view(grad)
    deltas = stats.new_zeros(stats.shape[:3])
    if grad_lse is not None:
        deltas.copy_(grad_lse)
    links = stats.new_zeros((mask.link_heads, *mask.links.shape, 2))
    saved = tiled.Saved(stats.contiguous(), deltas, links)

    result, grad_k, grad_v = aligned_output(grad_q), _new_like(call.k), _new_like(call.v)
    arguments = [*views, view(out), grad_view, view(result), saved]
    _tile(tiled.grad_queries, config.backward, config, arguments, call)
    copy_back(result, grad_q)
    if call.grad_priors is not None:
        call.grad_priors.copy_(links[:, :, -out.shape[2] :, :, 1].transpose(0, 1))
    transposed = _transposed(mask, out.device)
    arguments = [*views, grad_view, view(grad_k), view(grad_v), saved, transposed]
    _tile(tiled.grad_keys, config.backward, config, arguments, call)
    return grad_k[..., : grad.shape[3]], grad_v[..., : grad.shape[3]]


def _tile(kernel: Any, tiles: Tiles, config: Config, arguments: list[Any], call: Call) -> None:
    owner, mask = call.k if kernel is tiled.grad_keys else call.q, call.mask
    batch, heads, positions, _ = owner.shape
    if "longest block" not in mask.derived:
        mask.derived["longest block"] = int(mask.starts.diff().max())
    parts = cdiv(min(mask.derived["longest block"], positions), tiles.rows)
    start(
        kernel,
        (batch * heads * mask.blocks * parts,),
        *arguments,
        *_described(call, parts),
        float(call.scale),
        ROWS=tiles.rows,
        STEP=tiles.step,
        WIDTH=config.width,
        WINDOWED=config.windowed,
        num_warps=tiles.warps,
        num_stages=tiles.stages,
    )


def start(kernel: Any, grid: tuple[int, ...], *arguments: Any, **options: Any) -> None:
    kernel[grid](*arguments, **options)


def _described(call: Call, parts: int) -> tuple[Lists, Sizes]:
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
    return tensors, encoded(Sizes(*shapes, *lists, int(biased), *window, parts, mask.batch))


def _view(x: Tensor) -> View | None:
    """None unless it is aligned."""
    (batch, heads, positions, dim), strides = x.shape, x.stride()
    own = (strides[0] * (batch > 1), strides[1] * (heads > 1), strides[2] * (positions > 1), dim)
    aligned = strides[3] == 1 and math.gcd(x.data_ptr(), *own) % ALIGNMENT == 0
    return View(x, *own) if aligned else None


def view(x: Tensor) -> View:
    """Copies what is not aligned, so that one compiled kernel serves every layout."""
    return _view(x) or view(_new_like(x).copy_(F.pad(x, (0, -x.shape[3] % ALIGNMENT))))


def _new_like(x: Tensor) -> Tensor:
    return x.new_empty((*x.shape[:3], cdiv(x.shape[3], ALIGNMENT) * ALIGNMENT))


def aligned_output(x: Tensor) -> Tensor:
    return x if _view(x) else _new_like(x)


def copy_back(result: Tensor, x: Tensor) -> None:
    if result is not x:
        x.copy_(result[..., : x.shape[3]])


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
