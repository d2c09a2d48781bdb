"""What a study must say about itself, and how any study is run and reported."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from gzattn.errors import GzattnError
from gzattn.lab.studies.records import Data, Split, read_records
from gzattn.lab.studies.report import markup
from gzattn.lab.studies.report.document import publish
from gzattn.lab.studies.report.stats import Estimate, reading
from gzattn.lab.studies.runner import Job, Runner

STUDIES: dict[str, type["Study"]] = {}

S = TypeVar("S", bound=Any)


@dataclass
class Study(Generic[S]):
    """A subclass gives `resolve`, `jobs` and a `template`. Its name registers it.

    `scale` is a dataclass of sizes, which every result file holds. It has a `name`, the `base` that
    --scale takes, `seeds`, `gflops`, the `settings` by which the data is read, and `terms`: for
    each series of runs, what must be equal for two of them to be compared. The record of a
    trained run has a `seed`, a `curve`, and a `variant` with a `method` and a `scorer`.
    """

    name: ClassVar[str]
    folder: ClassVar[str]  # of the result files, in --out; studies that share it share their runs
    kinds: ClassVar[Mapping[str, type]]  # of its records, as for `read_records`
    template: ClassVar[str]  # of the report on `records`, which may be any part of the plan
    scale_key: ClassVar[str] = "scale"  # in the report's JSON
    takes_test: ClassVar[bool] = False

    scale: S
    seeds: Sequence[int]
    test: Sequence[str] = ()  # the documents to score last
    records: dict[str, Any] = field(default_factory=dict)

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            cls.name, STUDIES[name] = name, cls

    @staticmethod
    def resolve(name: str, changes: Mapping[str, Any]) -> S:
        """The named scale with `changes` on top, and every shared setting spelled out."""
        raise NotImplementedError

    def jobs(self) -> list[Job]:
        """The plan for `seeds`, in the order in which it is carried out."""
        raise NotImplementedError

    @property
    def data(self) -> Data:
        return next(iter(self.records.values())).data

    def missing(self) -> list[str]:
        return [job.name for job in self.jobs() if job.name not in self.records]

    def of(self, variant: Any) -> dict[int, Any]:
        """The variant's records, in the order of their seeds."""
        own = {r.seed: r for r in self.records.values() if getattr(r, "variant", None) == variant}
        return dict(sorted(own.items()))

    def measure(self, variant: Any, read: str | Callable[[Any], float | None]) -> Estimate:
        """A field of the variant's records, or any function of them, where it is not None."""
        read = operator.attrgetter(read) if isinstance(read, str) else read
        values = {seed: read(record) for seed, record in self.of(variant).items()}
        return Estimate({seed: value for seed, value in values.items() if value is not None})

    def steps(self, variants: Iterable[Any]) -> list[int]:
        """Those at which any of these was validated."""
        return sorted({n for v in variants for r in self.of(v).values() for n in r.curve.steps})

    def at_step(self, variant: Any, step: float) -> Estimate:
        return self.measure(variant, lambda record: reading(record.curve, record.curve.steps, step))

    def done(self, out: Path, data: Data | None = None, test: Split | None = None) -> set[str]:
        """The names of the folder's results, which must be comparable with this study's."""
        return set(read_records(out / self.folder, self.kinds, self.scale, data, test))

    def run(self, runner: Runner) -> None:
        """Make the results that the folder still lacks."""
        runner.open(self.scale.settings, self.test)
        jobs, test = self.jobs(), Split.of(runner.test) if self.test else None
        longest = max((job.settings["seq_len"] for job in jobs if job.settings), default=0)
        runner.check_enough(longest, longest, self.scale.base)
        done = runner.world.lead(lambda: self.done(runner.out, runner.data, test))
        waiting = [job for job in jobs if job.name not in done]
        for check in (job.check for job in waiting if job.check):
            check(runner)
        if skipped := len(jobs) - len(waiting):
            runner.observer.note(f"{skipped} of {len(jobs)} runs are done already")
        for number, job in enumerate(waiting, skipped + 1):
            runner.complete(job, runner.out / self.folder, f"run {number} of {len(jobs)}")

    @classmethod
    def read(cls, out: Path) -> Self:
        """From the files alone: they, and not today's scales, say what the scale was.

        The plan is that of the scale's seeds, and of any other that has been begun.
        """
        if not (records := read_records(out / cls.folder, cls.kinds)):
            raise GzattnError(f"{out / cls.folder} holds no results: run the study with this --out")
        scale = next(iter(records.values())).scale
        seeds = {record.seed for record in records.values() if hasattr(record, "seed")}
        return cls(scale, sorted({*scale.seeds, *seeds}), records=records)

    def report(self, out: Path) -> str:
        """Write the report into `out`, and give its tables as Markdown."""
        facts = {
            "study": self.name,
            "missing": self.missing(),
            self.scale_key: dataclasses.asdict(self.scale),
            "data": dataclasses.asdict(self.data),
        }
        title = f"gzattn study {self.name}, at scale {self.scale.name}"
        parts = markup.render(self.template, study=self, scale=self.scale)
        return publish(out, self.name, title, parts, facts)
