import contextlib
import io
import json

import pytest
from samples import prose

from gzattn.cli import main
from gzattn.lab.studies.paper.measure import Final, RunRecord
from gzattn.lab.studies.paper.plan import Run, Variant, resolve_scale
from gzattn.lab.studies.records import Curve, Data, Split, write_record


@pytest.fixture(scope="package", autouse=True)
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GZATTN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="package")
def books(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    for n, name in enumerate(["train/11.txt", "train/12.txt", "validation/21.txt"]):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(prose(8000, 8000 * n))
    return folder


@pytest.fixture(scope="package")
def finished(tmp_path_factory, books, cache):
    """The folder of `study all` at the smoke scale. Tests change only copies of it."""
    out = tmp_path_factory.mktemp("finished")
    with contextlib.redirect_stdout(io.StringIO()):
        main(["study", "all", "--scale", "smoke", "--data", str(books), "--out", str(out)])
    return out


@pytest.fixture
def study(cli, books, tmp_path):
    """Runs a study at the smoke scale into tmp_path."""

    def run(name, *flags, data=books):
        return cli("study", name, "--scale", "smoke", "--data", data, "--out", tmp_path, *flags)

    return run


@pytest.fixture
def invent(tmp_path):
    """Writes made-up results at the cpu scale into tmp_path: one score for each seed from 42."""
    scale = resolve_scale("cpu", {"steps": 100, "eval_every": 25, "seq_len": 4096})

    def write(method, scores, *, pace=1.0, hardware=("A",), name="1.txt", seq_len=4096, **kind):
        variant, split = Variant(method, seq_len, **kind), Split("digest", 10, 1, [name])
        for seed, bpb in enumerate(scores, 42):
            steps = [25, 50, 75, 100]
            curve = [bpb + 1.5, bpb + 1.0, bpb + 0.5, bpb]
            record = RunRecord(
                variant=variant,
                seed=seed,
                final=Final(bpb, None, 100, 1 / 128 if method in ("gzip", "literal") else 0),
                curve=Curve(steps, [pace * step for step in steps], curve, curve),
                context={},
                density=0.5,
                parameters=1000,
                settings=Run(variant, seed).settings(scale),
                compressor=None,
                hardware=list(hardware),
                software={},
                scale=scale,
                data=Data(split, split),
            )
            write_record(tmp_path / "results", record)

    return write


@pytest.fixture
def tables(cli, tmp_path):
    """Reports on tmp_path, and gives each table's rows as the JSON has them."""

    def report(name):
        status, _, err = cli("study", name, "--out", tmp_path, "--report-only")
        assert status == 0, err
        found = json.loads((tmp_path / f"{name}.json").read_text())["tables"]
        return {name: table["rows"] for name, table in found.items()}

    return report
