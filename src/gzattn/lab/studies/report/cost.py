"""What a run will cost, from its shape alone: no data is read and no model is built."""

import dataclasses
import random
from collections.abc import Collection, Sequence

from gzattn.lab.studies.plan import Run, budgets
from gzattn.lab.studies.records import EDGES
from gzattn.lab.studies.report.document import Table, markdown_table
from gzattn.lab.studies.scales import Scale
from gzattn.lm.data.sources import counted
from gzattn.lm.model import ModelConfig
from gzattn.lm.model.config import VOCABULARY
from gzattn.lm.training import Settings
from gzattn.masks import mask_from_data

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


def run_flops(run: Run, scale: Scale) -> float:
    """Useful operations in the matrix products of training and of every evaluation."""
    settings = Settings.resolve(**run.settings(scale))
    model = settings.model
    weights = model.dim * (VOCABULARY + model.layers * (4 * model.dim + 2 * model.ffn))
    keys = _density(model) * (model.seq_len + 1) / 2
    forward = model.seq_len * (2 * weights + 4 * model.layers * model.dim * keys)
    scored = len(scale.validation_steps) * settings.eval_chunks + scale.final_chunks
    if model.mask is not None:
        scored += len(budgets(scale, model.seq_len)) * scale.context_chunks
    return forward * (3 * settings.steps * settings.batch_size + scored)


def listing(runs: Sequence[Run], edges: bool, scale: Scale, done: Collection[str]) -> str:
    """The runs in their order with what each costs, and the sums."""
    flops = {run: run_flops(run, scale) for run in runs}
    per_minute = 60e9 * scale.gflops
    per_length = scale.settings["steps"] * scale.settings["batch_size"]
    rows = [[EDGES, "0", "0", "0", "done" if EDGES in done else "to do"]] if edges else []
    rows += [
        [
            run.name,
            f"{per_length * run.variant.seq_len:,}",
            f"{cost / 1e12:,.3f}" if cost < 1e12 else f"{cost / 1e12:,.0f}",
            f"{cost / per_minute:,.1f}",
            "done" if run.name in done else "to do",
        ]
        for run, cost in flops.items()
    ]
    table = Table("cost", "Cost", ["Run", "Bytes trained on", "TFLOP", "Minutes", "State"], rows)
    waiting = [cost for run, cost in flops.items() if run.name not in done]
    totals = (
        f"{counted(len(costs), 'run')}, {sum(costs) / 1e12:,.0f} TFLOP, "
        f"{sum(costs) / per_minute / 60:,.1f} hours"
        for costs in (flops.values(), waiting)
    )
    return (
        f"{markdown_table(table)}\n\nIn all: {next(totals)}. To do: {next(totals)}.\n"
        f"Times are estimates, at an assumed {scale.gflops:,.0f} useful GFLOP/s"
        + (" on large GPUs." if scale.base == "paper" else " on a CPU.")
    )
