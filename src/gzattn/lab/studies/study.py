"""What a study must say about itself, and how any study is run and reported."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from gzattn.errors import GzattnError
from gzattn.lab.studies.records import Data, Split, read_records
from gzattn.lab.studies.report.document import Heading, Part, publish
from gzattn.lab.studies.runner import Job, Runner
from gzattn.lab.templates import TEMPLATES
from gzattn.lm.data.sources import counted

STUDIES: dict[str, type["Study"]] = {}

S = TypeVar("S", bound=Any)


@dataclass
class Study(Generic[S]):
    """A subclass gives `resolve`, `jobs`, `sections` and `setup`. Its name registers it.

    `scale` is a dataclass of sizes, which every result file holds. It has a `name`, the `base` that
    --scale takes, `seeds`, `gflops`, the `settings` by which the data is read, and `terms`: for
    each series of runs, what must be equal for two of them to be compared.
    """

    name: ClassVar[str]
    folder: ClassVar[str]  # of the result files, in --out; studies that share it share their runs
    kinds: ClassVar[Mapping[str, type]]  # of its records, as for `read_records`
    prose: ClassVar[str]  # the template whose blocks `say` fills in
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

    def sections(self) -> Iterator[Part]:
        """The report on `records`, which may be any part of the plan."""
        raise NotImplementedError

    def setup(self) -> Iterator[Part]:
        """The report's last section."""
        raise NotImplementedError

    @property
    def data(self) -> Data:
        return next(iter(self.records.values())).data

    def missing(self) -> list[str]:
        return [job.name for job in self.jobs() if job.name not in self.records]

    def say(self, block: str, **values: Any) -> str:
        """A block of `prose`, with each paragraph on one line. It also sees `study` and `scale`."""
        template = TEMPLATES.get_template(self.prose)
        context = template.new_context({"study": self, "scale": self.scale, **values})
        text = "".join(template.blocks[block](context))
        return re.sub(r"(?<!\n)\n(?!\n)", " ", text.strip())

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
        setup = Heading("setup", "setup: settings, data and hardware")
        facts = {
            "study": self.name,
            "missing": self.missing(),
            self.scale_key: dataclasses.asdict(self.scale),
            "data": dataclasses.asdict(self.data),
        }
        title = f"gzattn study {self.name}, at scale {self.scale.name}"
        return publish(out, self.name, title, [*self.sections(), setup, *self.setup()], facts)


def describe(role: str, split: Split) -> str:
    more = split.documents - len(split.names)
    return (
        f"{role} data: {split.bytes:,} bytes, digest {split.digest[:16]}, in "
        f"{counted(split.documents, 'document')}: {', '.join(split.names)}"
        + (f" and {more:,} more." if more else ".")
    )
