"""Making the results that a folder still lacks. Under torchrun every process calls this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gzattn.errors import GzattnError
from gzattn.lab.studies import measure
from gzattn.lab.studies.plan import Run
from gzattn.lab.studies.records import (
    EDGES,
    Final,
    RunRecord,
    comparable_records,
    read_records,
    record_path,
    write_record,
)
from gzattn.lab.studies.runs import RUNS, Workshop, software
from gzattn.lab.studies.scales import Scale
from gzattn.lm import training
from gzattn.lm.training import Settings, checkpoint
from gzattn.masks.scorers import SCORERS


def run_studies(
    shop: Workshop, runs: Sequence[Run], edges: bool, scale: Scale, keep_rules: bool
) -> bool:
    """Whether all is done; if not, time ran out.

    With `keep_rules`, a folder that was begun keeps its reading rules, whatever `scale` has.
    """
    out, observer = shop.out, shop.observer
    if keep_rules and (rules := shop.decide(lambda: _reading_rules(out))):
        scale = replace(scale, settings=scale.settings | {"reading_rules": rules})
    shop.open(scale.settings)
    longest = max((run.variant.seq_len for run in runs), default=0)
    shop.check_enough(max([longest, *(scale.lengths if edges else [])]), longest, scale.base)

    done = shop.decide(lambda: {r.name for r in comparable_records(out, scale, shop.data)})
    waiting = [run for run in runs if run.name not in done]
    for scorer in sorted({run.variant.scorer for run in waiting}):
        SCORERS[scorer].make()  # a missing package is named now, not hours from now
    if len(waiting) < len(runs):
        observer.note(f"{len(runs) - len(waiting)} of {len(runs)} runs are done already")
    if edges and EDGES not in done:
        train = shop.splits.train
        shop.world.lead(lambda: write_record(out, measure.count_edges(train, scale, shop.data)))
    for number, run in enumerate(waiting, len(runs) - len(waiting) + 1):
        if (minutes := shop.minutes_left()) <= 0:
            return False
        observer.note(f"run {number} of {len(runs)}: {run.name}")
        if not _complete(shop, run, scale, minutes):
            return False
    return True


def _reading_rules(out: Path) -> int | None:
    """Those of the folder's results, or else of its checkpoints. If they differ, the latest."""
    stored = [
        r.scale.settings.get("reading_rules", Settings.reading_rules) for r in read_records(out)
    ]
    begun = (path.parent for path in (out / RUNS).glob(f"*/{checkpoint.CHECKPOINT}"))
    headers = map(checkpoint.read_header, begun)
    return max(stored or [header.settings.reading_rules for header in headers], default=None)


def _complete(shop: Workshop, run: Run, scale: Scale, minutes: float) -> bool:
    """Train, score and write the result file; False if the time ran out first."""
    if shop.decide(record_path(shop.out, run.name).exists):  # another command got there first
        return True
    given = run.settings(scale)
    if (trained := shop.train(run.name, given, minutes)) is None:
        return False
    validation, world, precision = shop.splits.validation, shop.world, trained.precision
    model = training.load(trained.folder).to(world.device)
    final = training.score(
        model, validation, chunks=scale.final_chunks, precision=precision, world=world
    )
    context, density = measure.context_scores(model, validation, scale, precision, world)
    if not math.isfinite(final.bpb + sum(context.values())):
        raise GzattnError(f"run {run.name} diverged: use a lower lr and another --out")
    stderr = None if final.stderr is None else round(final.stderr, 6)
    record = RunRecord(
        variant=run.variant,
        seed=run.seed,
        final=Final(round(final.bpb, 6), stderr, final.bytes, round(final.future_price_bpb, 6)),
        curve=trained.curve,
        context=context,
        density=density,
        parameters=sum(parameter.numel() for parameter in model.parameters()),
        settings=given,
        compressor=trained.compressor,
        hardware=trained.hardware,
        software=software(),
        scale=scale,
        data=shop.data,
    )
    world.lead(lambda: write_record(shop.out, record))
    shop.observer.note(f"{run.name}: {final.bpb:.4f} bits per byte")
    return True
