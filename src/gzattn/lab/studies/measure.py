"""The measurements that training does not make: context budgets, edge counts, the hardware."""

import contextlib
import dataclasses
import math
import platform
from pathlib import Path

import torch
import torch.nn.functional as F

from gzattn.attention import native
from gzattn.lab.studies.plan import Variant, budgets
from gzattn.lab.studies.records import Data, EdgeRecord
from gzattn.lab.studies.scales import Scale
from gzattn.lm.data import Corpus
from gzattn.lm.data.sources import counted
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings, hardware
from gzattn.lm.training.batches import TrainingWindows, make_batch
from gzattn.lm.training.checkpoint import compressor_name
from gzattn.lm.training.world import World
from gzattn.masks import Mask, MaskConfig, mask_from_scores
from gzattn.masks.methods.base import literal_flags
from gzattn.masks.scorers import score_text

_SAMPLE_SEED = 42
_COUNTED = (
    *(("gzip", "gzip"), ("gzip", "hash"), ("gzip-causal", "gzip")),
    *(("gzip-topk", "gzip"), ("bigbird", "gzip")),
)


def _sample(corpus: Corpus, length: int, count: int) -> list[bytes]:
    """Up to `count` different windows of `length` + 1 bytes, the same ones for every run."""
    windows = TrainingWindows(corpus, length, _SAMPLE_SEED)
    return [windows[n] for n in range(min(count, windows.per_epoch))]


def within_budget(mask: Mask, budget: int) -> Mask:
    """`mask` without the key blocks that lie before the last `budget` bytes.

    A query keeps its own block, or it could be left with no key at all.
    """
    blocks = mask.to_blocks()
    blocks[..., : (mask.length - budget) // mask.block_size] = False
    blocks.diagonal(dim1=2, dim2=3).fill_(True)
    return Mask.from_blocks(blocks, mask.length, mask.block_size)


@torch.no_grad()
def context_scores(
    model: ByteLM, corpus: Corpus, scale: Scale, precision: str, world: World
) -> tuple[dict[str, float], float | None]:
    """Bits per byte of the windows' tails for each budget, and the density of the whole mask."""
    if model.config.mask is None:  # as in the paper: sbm has no block mask to cut
        return {}, None
    sizes = budgets(scale, model.config.seq_len)
    windows = _sample(corpus, model.config.seq_len, scale.context_chunks)
    sums = torch.zeros(len(sizes) + 1, dtype=torch.float64)
    tail = slice(-scale.context_tail, None)
    for window in windows[world.rank :: world.size]:
        batch = make_batch(model, [window])
        assert batch.mask is not None
        sums[-1] += batch.mask.density
        for n, budget in enumerate(sizes):
            with hardware.autocast(precision, world.device):
                logits = model(batch.ids.to(world.device), within_budget(batch.mask, budget))
            nats = F.cross_entropy(logits[0, tail].float().cpu(), batch.targets[0, tail])
            sums[n] += nats.item() / math.log(2)
    *scores, density = (round(mean, 6) for mean in (world.sum(sums) / len(windows)).tolist())
    return dict(zip(map(str, sizes), scores, strict=True)), density


def count_edges(corpus: Corpus, scale: Scale, data: Data) -> EdgeRecord:
    """Literal blocks and long-range block pairs of training sequences."""
    length = max(scale.lengths)
    model = Settings.resolve(**scale.settings, method="gzip", scorer="gzip").model
    assert model.mask is not None
    configs = {
        Variant(method, length, scorer=scorer).label: dataclasses.replace(
            model.mask, method=method, scorer=scorer, split_heads=False
        )
        for method, scorer in _COUNTED
    }
    literal: list[int] = []
    edges: dict[str, list[int]] = {label: [] for label in configs}
    for window in _sample(corpus, length, scale.edge_sequences):
        scores = {s: score_text(window[:-1], model.block_size, s) for s in ("gzip", "hash")}
        literal.append(int(literal_flags(scores["gzip"]).sum()))
        for label, config in configs.items():
            mask = mask_from_scores([scores[str(config.scorer)]], [length], config, 1)
            edges[label].append(_long_range(mask, config))
    blocks = length // model.block_size
    return EdgeRecord(length, blocks, literal, edges, compressor_name(model), scale, data)


def _long_range(mask: Mask, config: MaskConfig) -> int:
    return int(mask.to_blocks().tril(-config.window - 1).sum())


def hardware_kind(world: World, precision: str) -> str:
    """All that decides a step's speed. Times are compared only where this is equal."""
    if world.device.type == "cuda":
        device = torch.cuda.get_device_name(world.device)
    elif world.device.type == "cpu":
        kernel = f"{native.instruction_set()} kernel" if native.instruction_sets() else "no kernel"
        device = f"{_processor()} ({kernel}, {counted(torch.get_num_threads(), 'thread')})"
    else:
        device = f"{_processor()} ({world.device.type})"
    devices = world.gather(device)
    kinds = (f"{devices.count(name)} x {name}" for name in sorted(set(devices)))
    return f"{' + '.join(kinds)}, {precision}"


def _processor() -> str:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts = {k.strip(): v.strip() for k, _, v in (line.partition(":") for line in lines)}
        # Virtual machines give many generations one name, so the numbers go with it.
        numbers = [facts[key] for key in ("cpu family", "model", "CPU part") if key in facts]
        return f"{facts.get('model name', platform.machine())} {'/'.join(numbers)}".strip()
    return platform.processor() or platform.machine()
