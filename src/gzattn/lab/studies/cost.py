"""What a run will cost, from its shape alone: no data is read and no model is built."""

import dataclasses
import random
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from gzattn.lab.studies.report.document import Table
from gzattn.lab.studies.report.markup import render
from gzattn.lab.studies.runner import Job
from gzattn.lab.studies.scales import validation_steps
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


def flops(given: Mapping[str, Any], scored: float) -> float:
    """Useful operations in the matrix products of training, and of `scored` more windows."""
    settings = Settings.resolve(**given)
    model = settings.model
    weights = model.dim * (VOCABULARY + model.layers * (4 * model.dim + 2 * model.ffn))
    keys = _density(model) * (model.seq_len + 1) / 2
    forward = model.seq_len * (2 * weights + 4 * model.layers * model.dim * keys)
    scored += len(validation_steps(given)) * settings.eval_chunks
    return forward * (3 * settings.steps * settings.batch_size + scored)


def listing(jobs: Sequence[Job], scale: Any, done: Collection[str]) -> str:
    """The jobs in their order with what each costs, and the sums over those that train."""
    costs = {j.name: flops(j.settings, j.windows or 0) / 1e12 for j in jobs if j.settings}
    waiting = [cost for name, cost in costs.items() if name not in done]
    table, *totals = render("cost", jobs=jobs, scale=scale, done=done, costs=costs, waiting=waiting)
    assert isinstance(table, Table)
    return "\n".join([table.markdown(), "", *map(str, totals)])
