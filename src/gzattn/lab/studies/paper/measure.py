"""What the paper's studies keep of a run, and the measurements that training does not make."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F

from gzattn.lab.studies.paper.plan import Run, Scale, Variant, budgets
from gzattn.lab.studies.records import Curve, Data, Finite, check_columns
from gzattn.lab.studies.runner import RUNS, Runner
from gzattn.lab.studies.scales import method_label
from gzattn.lm import training
from gzattn.lm.data import Corpus
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings, hardware
from gzattn.lm.training.batches import TrainingWindows, make_batch
from gzattn.lm.training.checkpoint import compressor_name, read_header
from gzattn.lm.training.world import World
from gzattn.masks import Mask, mask_from_data
from gzattn.masks.methods.base import literal_flags
from gzattn.masks.scorers import score_text

_SAMPLE_SEED = 42
_COUNTED = [("gzip", "gzip"), ("gzip", "hash")]
_COUNTED += [(method, "gzip") for method in ("gzip-causal", "gzip-topk", "bigbird")]


@dataclass(frozen=True)
class Final:
    bpb: Finite
    stderr: Finite | None
    bytes: int
    future_price_bpb: Finite


@dataclass(frozen=True)
class RunRecord:
    variant: Variant
    seed: int
    final: Final
    curve: Curve
    context: dict[str, Finite]  # bits per byte of the tail, by budget; empty for sbm
    density: Finite | None  # None for sbm
    parameters: int
    settings: dict[str, Any]
    compressor: str | None
    hardware: list[str]  # more than one kind if the run moved
    software: dict[str, str]
    scale: Scale
    data: Data

    run = property(lambda self: Run(self.variant, self.seed))
    name = property(lambda self: self.run.name)

    @property
    def machine(self) -> str | None:
        """The one kind of hardware that the run's times belong to, if there is one."""
        return self.hardware[0] if len(self.hardware) == 1 else None


@dataclass(frozen=True)
class EdgeRecord:
    seq_len: int
    blocks: int
    literal_blocks: list[int]  # one entry per sequence
    edges: dict[str, list[int]]  # long-range block pairs, by mask and sequence
    compressor: str | None
    scale: Scale
    data: Data

    name = "edges"

    def __post_init__(self) -> None:
        check_columns([self.blocks] * len(self.literal_blocks), *self.edges.values())
        if "gzip" not in self.edges:
            raise ValueError("it lacks the edges of gzip")

    @property
    def shares(self) -> list[float]:
        return [count / self.blocks for count in self.literal_blocks]


def train_and_score(run: Run, scale: Scale, runner: Runner) -> RunRecord:
    trained = runner.train(run.name, run.settings(scale))
    validation, world, precision = runner.splits.validation, runner.world, runner.precision
    model = runner.load(run.name)
    final = training.score(
        model, validation, chunks=scale.final_chunks, precision=precision, world=world
    )
    context, density = context_scores(model, validation, scale, precision, world)
    runner.announce(run.name, final.bpb, *context.values())
    stderr = None if final.stderr is None else round(final.stderr, 6)
    return RunRecord(
        variant=run.variant,
        seed=run.seed,
        final=Final(round(final.bpb, 6), stderr, final.bytes, round(final.future_price_bpb, 6)),
        context=context,
        density=density,
        settings=run.settings(scale),
        compressor=read_header(runner.out / RUNS / run.name).compressor,
        scale=scale,
        **trained,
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
    texts = [window[:-1] for window in _sample(corpus, length, scale.edge_sequences)]
    literal = [int(literal_flags(score_text(t, model.block_size, "gzip")).sum()) for t in texts]
    edges = {}
    for method, scorer in _COUNTED:
        config = dataclasses.replace(model.mask, method=method, scorer=scorer, split_heads=False)
        far = (mask_from_data(t, config, 1).to_blocks().tril(-config.window - 1) for t in texts)
        edges[method_label(method, scorer)] = [int(table.sum()) for table in far]
    blocks = length // model.block_size
    return EdgeRecord(length, blocks, literal, edges, compressor_name(model), scale, data)
