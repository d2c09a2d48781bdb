"""Making the results that a folder still lacks. Under torchrun the leader alone measures."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from gzattn.errors import GzattnError
from gzattn.lab.studies.links import measure, mixing
from gzattn.lab.studies.links.plan import FULL, LZ, NAME, Design, Run, reaches
from gzattn.lab.studies.links.records import (
    COMPRESSORS,
    PACE,
    CompressorRecord,
    Faded,
    HeldOutRecord,
    PaceRecord,
    RunRecord,
    comparable_records,
    held_out_name,
    record_path,
    write_record,
)
from gzattn.lab.studies.measure import hardware_kind
from gzattn.lab.studies.records import Split
from gzattn.lab.studies.runs import RUNS, Trained, Workshop, software
from gzattn.lm.data import Corpus, ReadOptions, open_corpus
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings
from gzattn.lm.training.checkpoint import CHECKPOINT, read_model
from gzattn.lm.training.hardware import pick_precision
from gzattn.lm.training.world import World


def run_links(shop: Workshop, runs: Sequence[Run], design: Design, test: Sequence[str]) -> bool:
    """Whether all is done; if not, time ran out. The `test` documents are scored last."""
    shop.open(design.short.settings)
    longest = max(series.settings["seq_len"] for series in design.series.values())
    shop.check_enough(longest, longest, design.scale)
    held_out = _open_test(shop, design, test) if test else None
    split = Split.of(held_out) if held_out else None
    done = shop.decide(lambda: set(comparable_records(shop.out, design, shop.data, split)))

    jobs = {PACE: partial(_time_steps, shop, design)}
    jobs |= {run.name: partial(_complete, shop, design, run) for run in runs}
    if held_out:
        for run in (run for run in runs if run.series == FULL):
            jobs[held_out_name(run)] = partial(_score_test, shop, design, run, held_out)
        jobs[COMPRESSORS] = partial(_compress, shop, design, held_out)
    waiting = [name for name in jobs if name not in done]
    if len(waiting) < len(jobs):
        shop.observer.note(f"{len(jobs) - len(waiting)} of {len(jobs)} results are done already")
    for number, name in enumerate(waiting, len(jobs) - len(waiting) + 1):
        exists = record_path(shop.out, name).exists
        if shop.minutes_left() > 0 and not shop.decide(exists):  # or another command made it
            shop.observer.note(f"result {number} of {len(jobs)}: {name}")
            jobs[name]()
        if not shop.decide(exists):
            return False
    return True


def _open_test(shop: Workshop, design: Design, test: Sequence[str]) -> Corpus:
    measure.ppmd(2)  # a missing package is named now, not hours from now
    options = Settings.resolve(**design.full.settings).part(ReadOptions)
    corpus = open_corpus(test, options, shop.observer.packing)
    for note in corpus.notes:
        shop.observer.note(note)
    for role, other in (("training", shop.splits.train), ("validation", shop.splits.validation)):
        if len(shared := corpus.also_in(other)):
            raise GzattnError(
                f"the test document {corpus.name(shared[0])} is also in the {role} data: "
                "remove it from one side"
            )
    return corpus


def _folder(run: Run) -> str:
    return f"{NAME}-{run.name}"


def _model(shop: Workshop, run: Run, **mask: int) -> ByteLM:
    return read_model(shop.out / RUNS / _folder(run), **mask)[0].to(shop.world.device).fuse()


def _sample(shop: Workshop, design: Design, name: str) -> list[Corpus]:
    series = design.series[name]
    return measure.documents(shop.splits.validation, series.document_bytes, series.sample_bytes)


def _precision(shop: Workshop, design: Design) -> str:
    return pick_precision(design.full.settings["precision"], shop.world.device)


def _read(
    shop: Workshop, design: Design, run: Run, texts: Sequence[Corpus], **mask: int
) -> Iterator[mixing.Evidence]:
    model, precision = _model(shop, run, **mask), _precision(shop, design)
    return (measure.read(model, text, precision) for text in texts)


def _fade(design: Design, run: Run) -> int:
    """No link is this long in training, so the weights are those of a run with this setting."""
    return int(run.settings(design)["seq_len"])


def _complete(shop: Workshop, design: Design, run: Run) -> None:
    minutes = max(shop.minutes_left(), 1e-9)
    if trained := shop.train(_folder(run), run.settings(design), minutes):
        shop.world.lead(lambda: _score_validation(shop, design, run, trained))


def _score_validation(shop: Workshop, design: Design, run: Run, trained: Trained) -> None:
    texts = _sample(shop, design, run.series)
    evidence = list(_read(shop, design, run, texts))
    size = sum(text.size for text in texts)
    bpb = sum(measure.bits(-own.log_target) for own in evidence) / size
    if not math.isfinite(bpb):
        raise GzattnError(f"run {run.name} diverged: use a lower lr and another --out")
    by_reach = {}
    for reach in reaches(max(text.size for text in texts)) if run.method == LZ else ():
        logs = (own.log_target for own in _read(shop, design, run, texts, reach=reach))
        by_reach[reach] = round(-sum(map(measure.bits, logs)) / size, 6)
    weights = mixing.tune(evidence)
    record = RunRecord(
        design=design,
        data=shop.data,
        run=run,
        validation=measure.scores(evidence, weights),
        reach=by_reach,
        mixing_weights=weights,
        curve=trained.curve,
        parameters=sum(parameter.numel() for parameter in _model(shop, run).parameters()),
        hardware=trained.hardware,
        software=software(),
        faded=_score_faded(shop, design, run, texts) if run.method == LZ else None,
    )
    write_record(shop.out, record)
    shop.observer.note(f"{run.name}: {bpb:.4f} bits per byte")


def _score_faded(shop: Workshop, design: Design, run: Run, texts: Sequence[Corpus]) -> Faded:
    evidence = list(_read(shop, design, run, texts, fade=_fade(design, run)))
    weights = mixing.tune(evidence)
    return Faded(measure.scores(evidence, weights), weights)


def _score_test(shop: Workshop, design: Design, run: Run, test: Corpus) -> None:
    def score() -> None:
        if not (folder := shop.out / RUNS / _folder(run)).joinpath(CHECKPOINT).exists():
            raise GzattnError(
                f"scoring the test documents needs the checkpoint in {folder}: restore it, "
                f"or remove {record_path(shop.out, run.name)} to train that run again"
            )
        record, texts = comparable_records(shop.out)[run.name], measure.documents(test)
        assert isinstance(record, RunRecord)
        scores, faded = measure.scores(_read(shop, design, run, texts), record.mixing_weights), None
        if record.faded:
            evidence = _read(shop, design, run, texts, fade=_fade(design, run))
            faded = measure.scores(evidence, record.faded.mixing_weights)
        write_record(shop.out, HeldOutRecord(design, shop.data, run, Split.of(test), scores, faded))

    shop.world.lead(score)


def _compress(shop: Workshop, design: Design, test: Corpus) -> None:
    def compress() -> None:
        texts = measure.documents(test)
        bits = measure.compressed_bits(texts, _sample(shop, design, FULL))
        sizes = [text.size for text in texts]
        write_record(shop.out, CompressorRecord(design, shop.data, Split.of(test), sizes, bits))

    shop.world.lead(compress)


def _time_steps(shop: Workshop, design: Design) -> None:
    def time() -> None:
        alone, precision = World(0, 1, shop.world.device), _precision(shop, design)
        seconds = {
            name: measure.step_seconds(series, shop.splits.train, alone, precision)
            for name, series in design.series.items()
        }
        kind = hardware_kind(alone, precision)
        write_record(shop.out, PaceRecord(design, shop.data, seconds, kind))

    shop.world.lead(time)
