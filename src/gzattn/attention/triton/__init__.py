"""Our kernels for CUDA. Only the launchers and their imports load Triton, and that on first use."""

import functools
import importlib
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from gzattn._compile import untraced_shape, warn, while_compiling
from gzattn.attention import trial
from gzattn.attention.backend import Backend
from gzattn.attention.call import Backward, Call, fill_lse
from gzattn.attention.clusters import portable
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.problem import Problem, problems
from gzattn.attention.clusters.reference import define
from gzattn.attention.clusters.settings import Clustering
from gzattn.attention.reference import Reference
from gzattn.attention.triton.tiles import FEW_QUERIES, SMALL_BLOCK, WIDTHS, Config, configure
from gzattn.errors import GzattnError, import_extra
from gzattn.masks import build_mask

_INTERPRETED = 86  # the architecture whose tiles Triton's interpreter runs on a CPU


class _Clusters:
    """Grouping the keys stays in PyTorch, since it happens once for each span, as do gradients."""

    members, backward = staticmethod(portable.members), staticmethod(portable.backward)

    def forward(self, p: Problem, out: Tensor, lse: Tensor, counts: Tensor | None) -> None:
        config = _beyond_kernels(p) or _tried(*_sizes(p.q, p.v), "prefill")
        if isinstance(config, str):
            warn(f"{config}, so clusters are ranked in plain PyTorch, which is far slower")
            return portable.forward(p, out, lse, counts)
        with torch.cuda.device_of(out):
            _launcher("launch_clusters").forward(config, p, out, lse, counts)


def decoder(q: Tensor, v: Tensor, rule: Clustering, backend: str) -> ModuleType | None:
    """What has `attend_pages` for this step under a window, if it needs no mask."""
    chosen = backend == "triton" or (backend == "auto" and is_preferred(q))
    if not chosen or q.shape[2] > FEW_QUERIES or rule.open_blocks:
        return None
    if reason := _unavailable(q.device) or _failure(*_sizes(q, v), "decoding"):
        warn(f"{reason}, so decoding reads open clusters whole, which is far slower")
    return None if reason else _launcher("launch_clusters")


def _sizes(q: Tensor, v: Tensor) -> tuple[torch.device, torch.dtype, int, int, bool]:
    """Those that `_tried` takes, for clusters."""
    return q.device, q.dtype, max(q.shape[3], v.shape[3]), SMALL_BLOCK, False


def _beyond_kernels(p: Problem) -> str:
    mask = p.mask
    if "is a window" not in mask.derived:  # lists ascend, and end with their own block
        counts = mask.offsets.diff()
        starts, counts = mask.offsets[:-1][counts > 0], counts[counts > 0]
        gapless = mask.indices[starts + counts - 1] - mask.indices[starts] == counts - 1
        mask.derived["is a window"] = not mask.link_heads and bool(gapless.all())
    if not mask.derived["is a window"]:
        return "Triton's kernels for clusters take only a local mask without sinks"
    return "Triton's kernels for clusters take no open_blocks" if p.rule.open_blocks else ""


class Triton(Backend, name="triton"):
    has_link_bias = has_window = True
    clusters = _Clusters()

    def priority(self, call: Call) -> float:
        return 3 if is_preferred(call.q) else 0

    def obstacle(self, call: Call) -> str:
        q, v, mask = call.q, call.v, call.mask
        # A compiler's sizes may be symbols, so a number stands for each one's class.
        dim = WIDTHS[-1] + 1
        for width in WIDTHS[::-1]:
            if untraced_shape(q)[3] <= width and untraced_shape(v)[3] <= width:
                dim = width
        block_size = SMALL_BLOCK if mask.block_size <= SMALL_BLOCK else SMALL_BLOCK + 1
        reason, windowed = _unavailable(q.device), False
        if mask.window_tokens:
            windowed = True
        for task in ["forward"] + ["backward"] * call.needs_grad:
            reason = reason or _failure(q.device, q.dtype, dim, block_size, windowed, task)
        return reason

    def forward(self, call: Call, out: Tensor, stats: Tensor, lse: Tensor | None) -> None:
        with torch.cuda.device_of(out):
            _launcher().forward(_verified(call, "forward"), call, out, stats)
        fill_lse(lse, stats, call.scale)

    def backward(self, call: Call, given: Backward, grad_q: Tensor) -> tuple[Tensor, Tensor]:
        with torch.cuda.device_of(grad_q):
            return _launcher().backward(_verified(call, "backward"), call, given, grad_q)


def is_preferred(q: Tensor) -> bool:
    """Whether `auto` tries this back end first."""
    return q.is_cuda and torch.version.hip is None


def _launcher(name: str = "launch") -> ModuleType:
    return importlib.import_module(f"gzattn.attention.triton.{name}")


@while_compiling
def _unavailable(device: torch.device) -> str:
    if device.type not in ("cuda", "cpu") or torch.version.hip:
        return f"the triton back end needs an NVIDIA GPU, which this {device.type} device is not"
    missing, interprets = _installation()
    if device.type == "cpu" and not (missing or interprets):
        return "the triton back end runs on CUDA, not on cpu"
    return missing


@functools.cache
def _installation() -> tuple[str, bool]:
    """What is wrong with Triton, and whether TRITON_INTERPRET is set."""
    try:
        return "", import_extra("triton", "the triton back end").knobs.runtime.interpret
    except GzattnError as error:
        return str(error), False
    except Exception as error:  # a version or a build that does not suit
        return f"Triton does not load ({trial.summary(error)})", False


@functools.cache
def _architecture(device: torch.device) -> int:
    if device.type == "cpu":
        return _INTERPRETED
    major, minor = torch.cuda.get_device_capability(device)
    return 10 * major + minor


def _tried(
    device: torch.device, dtype: torch.dtype, dim: int, block_size: int, windowed: bool, task: str
) -> Config | str:
    """The configuration, or why there is none that has passed its trial."""
    config = configure(_architecture(device), dtype, dim, block_size, windowed)
    return config if isinstance(config, str) else _verdict(device, config, task) or config


@while_compiling
def _failure(*arguments: Any) -> str:
    return found if isinstance(found := _tried(*arguments), str) else ""


def _verified(call: Call, task: str) -> Config:
    """An exported program gets here without `failure` having been asked in this process."""
    q, mask = call.q, call.mask
    config = _tried(q.device, q.dtype, q.shape[3], mask.block_size, bool(mask.window_tokens), task)
    if isinstance(config, str):
        raise GzattnError(f'{config}: pass backend="sdpa"')
    return config


@functools.cache
def _verdict(device: torch.device, config: Config, task: str) -> str:
    """A local head and a link head share their keys, over blocks of two tiles and a short one."""
    name = f"Triton's {task} pass in {config.dtype} for heads of up to {config.width}"
    if task in ("prefill", "decoding"):
        return trial.apart(name, lambda: _try_clusters(device, config, task))

    def case() -> trial.Case:
        block_size = config.forward.rows + 8
        text = trial.text(3 * block_size + 5)
        window = block_size - 3 if config.windowed else None
        mask = build_mask(
            text, "lz", 2, block_size=block_size, sinks=1, links=3, window_tokens=window
        ).layout
        dims = (config.width - 16,) * 2
        return trial.Case(mask, 1, mask.length, dims, config.dtype, device, task == "backward")

    def run(call: Call, grad: Tensor | None) -> list[Tensor]:
        out, grad_q = torch.empty_like(call.q), torch.empty_like(call.q)
        stats = out.new_empty((*out.shape[:3], 2), dtype=torch.float32)
        _launcher().forward(config, call, out, stats)
        if grad is None:
            return [out]
        grads = _launcher().backward(config, call, Backward(out, stats, grad, None), grad_q)
        return [out, grad_q, *grads]

    return trial.failure(name, case, run)


def _try_clusters(device: torch.device, config: Config, task: str) -> str:
    """Rounding can change a choice, so only rows that read as many keys as defined are compared."""
    mask, queries = build_mask(bytes(150), "local", 2, block_size=8, window=1).layout, FEW_QUERIES
    shapes = [(1, 2, queries, config.width - 16), (1, 1, mask.length, config.width - 16)]
    generator = torch.Generator().manual_seed(0)
    q, k = (torch.randn(shape, generator=generator).to(device, config.dtype) for shape in shapes)
    rule, launcher = Clustering(True, 0, 64, 0.3, task == "prefill"), _launcher("launch_clusters")
    call = Call(q, k, k, mask, 0.0, True, clustering=rule).prepared()
    ((_, p),) = problems(call)
    exact = p._replace(q=q.double(), k=k.double(), v=k.double(), pages=Pages())
    wanted, _, choice = define(exact, portable.members(p._replace(pages=Pages())))
    out, lse = Reference().attend(Call(*exact[:5], lse=True))
    assert lse is not None
    out, counts = out.to(q.dtype), q.new_zeros((1, 2, queries, 2), dtype=torch.int32)
    with torch.cuda.device_of(out):
        if rule.whole:
            launcher.forward(config, p, out, lse.float(), counts)
        else:
            fields = {"window": 1, "scale": p.scale, "counts": counts}
            launcher.attend_pages(q, k, k, out, rule, mask.block_size, p.pages, fields)
    alike = counts[..., 1] == choice.read.sum(3)
    if alike.float().mean() < 0.75:
        return "it reads other keys"
    return trial.difference([out[alike]], [wanted[alike]], config.dtype)
