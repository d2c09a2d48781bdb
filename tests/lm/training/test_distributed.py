"""Real processes under torchrun, on loopback."""

import json
import sys

import pytest
import torch
from lm.training.ranks_worker import SHARED
from lm.training.support import assert_identical, curve, flags, python
from samples import prose

from gzattn import GzattnError
from gzattn.lm import training
from gzattn.lm.training.world import _pick_device, join

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.distributed.is_available(), reason="no torch.distributed"),
]

ROUNDING = 2e-5  # bits per byte; a wrong batch or weighting is off by 1e-3 and more


def torchrun(processes, *args):
    launch = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return python("-m", "torch.distributed.run", *launch, f"--nproc-per-node={processes}", *args)


@pytest.fixture(scope="module")
def launched(tmp_path_factory, text):
    """The folder of ranks_worker's runs. With three processes, the order of a sum matters."""
    folder = tmp_path_factory.mktemp("ranks")
    (folder / "documents").mkdir()
    for number, size in enumerate([9000, 50, 12_000]):
        (folder / "documents" / f"{number}.txt").write_bytes(prose(size, 30_000 * (number + 1)))
    torchrun(3, "-m", "lm.training.ranks_worker", text, folder)
    return folder


@pytest.fixture
def seen(launched):
    ranks = [json.loads((launched / f"rank-{rank}.json").read_text()) for rank in range(3)]
    return {name: [rank[name] for rank in ranks] for name in ranks[0]}


def assert_same_training(run, other):
    for name in ("train_bpb", "validation_bpb"):
        assert curve(run, name) == pytest.approx(curve(other, name), abs=ROUNDING)
    assert curve(run, "grad_norm") == pytest.approx(curve(other, "grad_norm"), rel=1e-4)


@pytest.mark.parametrize(("processes", "micro_batch"), [(1, 2), (2, 1)])
def test_the_command_trains_as_one_process_does(processes, micro_batch, train, text, run, tmp_path):
    window = tmp_path / "window.txt"
    window.write_bytes(prose(50, 40_000))
    given = {"batch_size": 8, "validation": window, "eval_every": 5}
    options = flags(**given, micro_batch=micro_batch, out=run)
    done = torchrun(processes, "-m", "gzattn", "train", text, *options)
    train(tmp_path / "alone", **given, micro_batch=8)
    assert_same_training(run, tmp_path / "alone")
    assert done.stdout.count("step 10 of 10") == done.stderr.count("step 5/10: validation") == 1


@pytest.mark.parametrize("name", [name for name in SHARED if "sbm" not in name])
def test_processes_and_accumulation_do_not_change_the_result(name, launched, train, run):
    train(run, **SHARED[name] | {"micro_batch": 12, "context_parallel": 1})
    assert_same_training(launched / name, run)


def test_sbm_trains_in_several_processes(launched):
    assert curve(launched / "sbm-one-window", "step") == [1, 2]


def test_sharded_evaluation_equals_that_of_one_process(launched, seen):
    alone = training.evaluate(
        launched / "accumulate-1", [launched / "documents"], device="cpu", losses=True
    )
    for shared in seen["score"]:
        assert shared["losses"] == pytest.approx(alone.losses, abs=10 * ROUNDING)
        assert (shared["bytes"], shared["words"]) == (21_050, alone.words)
        assert [shared["bpb"], shared["stderr"]] == pytest.approx(
            [alone.bpb, alone.stderr], abs=ROUNDING
        )
        assert [row[2] for row in shared["documents"]] == pytest.approx(
            [row.bpb for row in alone.documents], abs=ROUNDING
        )


def test_only_the_leader_writes(seen):
    assert seen["writes"] == [2, 0, 0]


def test_a_signal_to_one_process_stops_all_and_resuming_is_exact(launched, seen):
    assert seen["signal"] == ["stopped by SIGTERM and saved at step 5"] * 3
    assert_identical(launched / "halves", launched / "whole")


def test_all_processes_fail_together(seen):
    for name, message in [
        ("exists", "already holds a run"),
        ("batch", "raise --batch-size to 3"),
        ("data", "the processes read different data"),
    ]:
        assert all(message in found for found in seen[name])


def test_the_slowest_process_sets_a_fitted_schedule(seen):
    assert seen["fitted"] == [2, 2, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the threads from /proc")
def test_no_thread_of_the_group_outlives_the_job(seen):
    """One that did could abort the process while Python shuts down."""
    assert all(seen["threads at work"])
    assert seen["threads at exit"] == [[], [], []]


def test_half_a_launch_is_explained(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(GzattnError, match="RANK is not: start with torchrun"):
        join("cpu")


def test_one_numbered_gpu_is_not_shared_by_local_processes(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(GzattnError, match=r"cuda:3 would put all.*use --device cuda"):
        join("cuda:3")
    assert _pick_device("cuda", shared=True).index == 1
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "1")  # one process on each of two machines
    assert _pick_device("cuda:3", shared=True).index == 3
