"""The study `links`: its jobs and their measurements. Under torchrun the leader alone measures."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from gzattn.errors import GzattnError
from gzattn.lab.machine import hardware_kind
from gzattn.lab.studies.links import measure, mixing, records
from gzattn.lab.studies.links.plan import FULL, LZ, Run, reaches, resolve_design
from gzattn.lab.studies.links.results import Results
from gzattn.lab.studies.records import Split, read_records
from gzattn.lab.studies.runner import RUNS, Job, Runner
from gzattn.lm.data import Corpus
from gzattn.lm.run_files import CHECKPOINT
from gzattn.lm.training.world import World
from gzattn.masks import METHODS


class Links(Results, name="links"):
    folder, scale_key, takes_test = "results/links", "design", True
    template = "links/report"
    kinds: ClassVar[Mapping[str, type]] = {
        "scores": records.HeldOutRecord,
        "compressed_bits": records.CompressorRecord,
        "step_seconds": records.PaceRecord,
        "curve": records.RunRecord,
    }
    resolve = staticmethod(resolve_design)

    def jobs(self) -> list[Job]:
        runs = self.plan()
        jobs = [Job(records.PACE, self._time_steps), *map(self._job, runs)]
        if self.test or self.tested:
            full = (run for run in runs if run.series == FULL)
            jobs += [Job(run.test_name, partial(self._score_test, run)) for run in full]
            jobs.append(Job(records.COMPRESSORS, self._compress, check=lambda _: measure.ppmd(2)))
        return jobs

    def _job(self, run: Run) -> Job:
        series, given = self.scale.series[run.series], run.settings(self.scale)
        passes = 1 if METHODS[run.method].streams else 2
        if run.method == LZ:
            passes += len(reaches(min(series.document_bytes, series.sample_bytes)))

        def train_and_score(runner: Runner) -> records.RunRecord:
            trained = runner.train(run.folder, given)
            return runner.world.lead(lambda: self._score(run, runner, trained))

        return Job(
            run.name, train_and_score, given, passes * series.sample_bytes / given["seq_len"]
        )

    def _sample(self, runner: Runner, name: str) -> list[Corpus]:
        series, corpus = self.scale.series[name], runner.splits.validation
        return measure.documents(corpus, series.document_bytes, series.sample_bytes)

    def _fade(self, run: Run) -> int:
        """No link is this long in training, so the weights are those of a run with this setting."""
        return run.settings(self.scale)["seq_len"]

    def _score(self, run: Run, runner: Runner, trained: dict[str, Any]) -> records.RunRecord:
        texts = self._sample(runner, run.series)
        size, read = sum(text.size for text in texts), partial(_read, runner, run, texts)
        evidence, by_reach, faded = list(read()), {}, None
        runner.announce(run.name, sum(measure.bits(-own.log_target) for own in evidence) / size)
        scores, weights = measure.tuned_scores(evidence)
        if run.method == LZ:
            for reach in reaches(max(text.size for text in texts)):
                bits = sum(measure.bits(-own.log_target) for own in read(reach=reach))
                by_reach[reach] = round(bits / size, 6)
            faded = records.Faded(*measure.tuned_scores(list(read(fade=self._fade(run)))))
        return records.RunRecord(
            self.scale, trained.pop("data"), run, scores, by_reach, weights, faded=faded, **trained
        )

    def _score_test(self, run: Run, runner: Runner) -> records.HeldOutRecord:
        results = runner.out / self.folder
        if not (folder := runner.out / RUNS / run.folder).joinpath(CHECKPOINT).exists():
            raise GzattnError(
                f"scoring the test documents needs the checkpoint in {folder}: restore it, "
                f"or remove {results / run.name}.json to train that run again"
            )
        record = read_records(results, self.kinds)[run.name]
        read = partial(_read, runner, run, measure.documents(runner.test))
        scores, faded = measure.scores(read(), record.mixing_weights), None
        if record.faded:
            faded = measure.scores(read(fade=self._fade(run)), record.faded.mixing_weights)
        test = Split.of(runner.test)
        return records.HeldOutRecord(self.scale, runner.data, run, test, scores, faded)

    def _compress(self, runner: Runner) -> records.CompressorRecord:
        texts = measure.documents(runner.test)
        bits = measure.compressed_bits(texts, self._sample(runner, FULL))
        sizes = [text.size for text in texts]
        return records.CompressorRecord(self.scale, runner.data, Split.of(runner.test), sizes, bits)

    def _time_steps(self, runner: Runner) -> records.PaceRecord:
        alone, precision = World(0, 1, runner.world.device), runner.precision
        seconds = {}
        for name, series in self.scale.series.items():
            arms = {method: series.settings | {"method": method} for method in series.methods}
            seconds[name] = measure.step_seconds(arms, runner.splits.train, alone, precision)
        return records.PaceRecord(self.scale, runner.data, seconds, hardware_kind(alone, precision))


def _read(
    runner: Runner, run: Run, texts: Sequence[Corpus], **mask: int
) -> Iterator[mixing.Evidence]:
    model = runner.load(run.folder, **mask).fuse()
    return (measure.read(model, text, runner.precision) for text in texts)
