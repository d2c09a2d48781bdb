"""Every study. Importing one registers it."""

from gzattn.errors import GzattnError
from gzattn.lab.studies.links import study  # noqa: F401
from gzattn.lab.studies.paper import controls, masks, training
from gzattn.lab.studies.paper.plan import Variant
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.runner import Job
from gzattn.lab.studies.study import STUDIES, Study


class All(PaperStudy, name="all"):
    """The paper's seven studies in one plan and one report."""

    def members(self) -> list[PaperStudy]:
        trained = training.Main, training.Ablation, training.Scaling, training.Learned
        kinds = (*trained, masks.Context, masks.Edges, controls.Controls)
        return [kind(self.scale, self.seeds, records=self.records) for kind in kinds]

    def variants(self) -> list[Variant]:
        return [variant for member in self.members() for variant in member.variants()]

    def jobs(self) -> list[Job]:
        untrained = [job for member in self.members() for job in member.jobs() if not job.settings]
        return untrained + super().jobs()


def find(name: str) -> type[Study]:
    if name not in STUDIES:
        raise GzattnError(f"unknown study {name!r}: choose from {', '.join(STUDIES)}")
    return STUDIES[name]
