import itertools
import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from gzattn.lab.studies.catalog import STUDIES
from gzattn.lab.studies.cost import flops
from gzattn.lab.studies.paper.plan import budgets, resolve_scale
from gzattn.lab.studies.paper.study import PaperStudy
from gzattn.lab.studies.report.document import Table
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings


def plan(names, scale):
    return [
        *dict.fromkeys(run for name in names for run in STUDIES[name](scale, scale.seeds).runs())
    ]


def test_the_paper_scale_is_the_papers_set_up():
    scale = resolve_scale("paper", {})
    runs = plan(["main", "scaling"], scale)
    methods = ["gzip", "literal", "local", "bigbird", "longformer", "dense", "sbm"]
    assert [(run.variant.method, run.variant.seq_len) for run in runs] == [
        *((method, 8192) for method in methods),
        *(("bigbird", 4096), ("gzip", 4096)),
    ]
    paper = {"dim": 768, "layers": 12, "heads": 12, "ffn": 3072, "dropout": 0.1, "seed": 42}
    paper |= {"steps": 20_000, "batch_size": 16, "lr": 3e-4, "warmup_steps": 2000}
    paper |= {"positions": "learned", "precision": "bf16", "eval_every": 1000, "eval_chunks": 30}
    for run in runs:
        assert Settings.resolve(**run.settings(scale)).flat().items() >= paper.items()
    assert budgets(scale, 8192) == [256, 512, 1024, 2048, 4096, 8192]


def test_runs_are_shared_ordered_by_seed_and_tuned_alike():
    scale = resolve_scale("cpu", {})
    runs = plan(["all"], scale)
    assert len({run.name for run in runs}) == len(runs)
    assert set(plan(STUDIES.keys() - {"all", "links"}, scale)) == set(runs)
    assert [seed for seed, _ in itertools.groupby(run.seed for run in runs)] == scale.seeds
    assert scale.seq_len >= 4096
    for variant in {run.variant for run in runs}:
        assert sum(run.variant == variant for run in runs) == (1 if variant.method == "sbm" else 3)
    first = runs[0].settings(scale)
    varied = {key for run in runs for key, v in run.settings(scale).items() if v != first[key]}
    assert varied == {"method", "scorer", "positions", "seq_len", "seed", "mask_seed"}


def test_the_cost_is_what_pytorch_counts_plus_attention():
    changes = {"steps": 10, "eval_every": 5, "eval_chunks": 3, "layers": 2}
    scale = resolve_scale("smoke", changes)
    jobs = {job.settings["method"]: job for job in STUDIES["main"](scale, [42]).jobs()}
    cost = {method: flops(job.settings, job.windows) for method, job in jobs.items()}
    model = ByteLM(Settings.resolve(**jobs["dense"].settings).model)
    with FlopCounterMode(display=False) as counter:
        x = model.embed(torch.zeros(1, 256, dtype=torch.long))
        for block in model.blocks:
            x = block(x, lambda q, k, v: v, None, 0.0)
        model.unembed(x)
    forward = counter.get_total_flops() + 2 * (2 * 2 * 32) * (256 * 257 // 2)
    passes = 3 * 10 * 2 + 2 * 3 + scale.final_chunks + 4 * scale.context_chunks
    assert cost["dense"] == pytest.approx(forward * passes)
    assert cost["local"] < cost["dense"]


def test_a_dry_run_needs_no_data_and_writes_nothing(cli, tmp_path):
    status, out, _ = cli("study", "all", "--scale", "paper", "--dry-run", "--out", tmp_path / "new")
    assert status == 0
    assert "seed42-sbm-learned-8192" in out
    assert "In all: 21 runs" in out
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("mian --dry-run", "unknown study 'mian'"),
        ("main --dry-run --scale gpu", "unknown scale 'gpu'"),
        ("main --dry-run --report-only", "choose one"),
        ("main --dry-run --seeds=-1", "--seeds must be between"),
        ("main --data short.txt", "--out"),
        ("main --out new", "--data"),
        ("main --out new --data nowhere", "nowhere does not exist"),
        ("main --out new --data short.txt", "less than one window of 4,096"),
        ("edges --out new --data short.txt", "less than one window of 8,192"),
        ("main --out new --data short.txt --scale smoke", "of 256: give more\n"),
        ("main --out short.txt --data short.txt", "is a file"),
        ("main --out new --data short.txt --max-minutes 0", "above 0"),
        ("main --out new --report-only", "holds no results"),
        ("main --dry-run --config method.toml", "takes method from its own plan"),
        ("main --dry-run --config length.toml", "raise seq_len from 128"),
    ],
)
def test_a_mistake_gets_one_line(cli, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "short.txt").write_text("A few words.\n" * 20)
    (tmp_path / "method.toml").write_text('method = "dense"')
    (tmp_path / "length.toml").write_text("seq_len = 128")
    status, out, err = cli("study", *flags.split())
    assert (status, out) == (1, "")
    assert err.splitlines()[-1].startswith("error: ")
    assert message in err.splitlines(keepends=True)[-1]
    assert not (tmp_path / "new").exists()


def test_a_new_study_is_one_class(study, tables, tmp_path, monkeypatch):
    monkeypatch.setitem(STUDIES, "toy", None)  # so that it is removed afterwards

    class Toy(PaperStudy, name="toy"):
        subject, methods = "one method", ("local",)

        def section(self):
            yield Table("toy", "Score", ["Mean"], [[str(self.bpb(self.variant("local")).mean)]])

    status, out, err = study("toy", "--seeds", 42)
    assert status == 0, err
    assert "toy: one method" in out
    stored = json.loads((tmp_path / "results/seed42-local-learned-256.json").read_text())
    assert tables("toy")["toy"] == [[str(stored["final"]["bpb"])]]
