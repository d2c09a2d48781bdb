"""What a run will cost, from its shape alone: no data is read and no model is built."""

import dataclasses
import random
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from gzattn.lab.studies.links import plan as links
from gzattn.lab.studies.plan import Run, budgets
from gzattn.lab.studies.records import EDGES
from gzattn.lab.studies.report.document import Table, markdown_table
from gzattn.lab.studies.scales import SCALES, Scale, validation_steps
from gzattn.lm.data.sources import counted
from gzattn.lm.model import ModelConfig
from gzattn.lm.model.config import VOCABULARY
from gzattn.lm.training import Settings
from gzattn.masks import METHODS, mask_from_data

# An allowance, in dense attentions: SBM samples every pair, and again in the backward pass.
_SBM_FACTOR = 3
_SAMPLES = 16


def _density(model: ModelConfig) -> float:
    if model.mask is None:
        return _SBM_FACTOR
    # The hash scorer flags half the blocks of any text, about as gzip does on prose.
    texts = [random.Random(n).randbytes(model.seq_len) for n in range(_SAMPLES)]
    config = dataclasses.replace(model.mask, scorer="hash")
    return mask_from_data(texts if config.scored else texts[0], config, model.heads).density


def _flops(given: Mapping[str, Any], scored: float) -> float:
    """Useful operations in the matrix products of training, and of `scored` more windows."""
    settings = Settings.resolve(**given)
    model = settings.model
    weights = model.dim * (VOCABULARY + model.layers * (4 * model.dim + 2 * model.ffn))
    keys = _density(model) * (model.seq_len + 1) / 2
    forward = model.seq_len * (2 * weights + 4 * model.layers * model.dim * keys)
    scored += len(validation_steps(given)) * settings.eval_chunks
    return forward * (3 * settings.steps * settings.batch_size + scored)


def run_flops(run: Run, scale: Scale) -> float:
    scored = scale.final_chunks
    if not METHODS[run.variant.method].learned:
        scored += len(budgets(scale, run.variant.seq_len)) * scale.context_chunks
    return _flops(run.settings(scale), scored)


def listing(runs: Sequence[Run], edges: bool, scale: Scale, done: Collection[str]) -> str:
    costs = {run.name: (run.settings(scale), run_flops(run, scale)) for run in runs}
    return _listing([EDGES] if edges else [], costs, scale, done)


def links_listing(runs: Sequence[links.Run], design: links.Design, done: Collection[str]) -> str:
    costs = {}
    for run in runs:
        series, given = design.series[run.series], run.settings(design)
        passes = 1 if METHODS[run.method].streams else 2
        if run.method == links.LZ:
            passes += len(links.reaches(min(series.document_bytes, series.sample_bytes)))
        costs[run.name] = (given, _flops(given, passes * series.sample_bytes / given["seq_len"]))
    return _listing([], costs, SCALES[design.scale], done)


def _listing(
    free: Sequence[str],
    costs: Mapping[str, tuple[Mapping[str, Any], float]],
    scale: Scale,
    done: Collection[str],
) -> str:
    """The runs in their order with what each costs, and the sums. `costs` has their settings."""
    per_minute = 60e9 * scale.gflops
    rows = [[name, "0", "0", "0", "done" if name in done else "to do"] for name in free]
    rows += [
        [
            name,
            f"{given['steps'] * given['batch_size'] * given['seq_len']:,}",
            f"{cost / 1e12:,.3f}" if cost < 1e12 else f"{cost / 1e12:,.0f}",
            f"{cost / per_minute:,.1f}",
            "done" if name in done else "to do",
        ]
        for name, (given, cost) in costs.items()
    ]
    table = Table("cost", "Cost", ["Run", "Bytes trained on", "TFLOP", "Minutes", "State"], rows)
    flops = {name: cost for name, (_, cost) in costs.items()}
    waiting = [cost for name, cost in flops.items() if name not in done]
    totals = (
        f"{counted(len(own), 'run')}, {sum(own) / 1e12:,.0f} TFLOP, "
        f"{sum(own) / per_minute / 60:,.1f} hours"
        for own in (flops.values(), waiting)
    )
    return (
        f"{markdown_table(table)}\n\nIn all: {next(totals)}. To do: {next(totals)}.\n"
        f"Times are estimates, at an assumed {scale.gflops:,.0f} useful GFLOP/s"
        + (" on large GPUs." if scale.base == "paper" else " on a CPU.")
    )
