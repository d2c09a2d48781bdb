"""The benchmark's bookkeeping. No test here depends on how fast anything is."""

import json

import pytest
import torch
from accuracy import COMPILES_FLEX
from samples import prose

import gzattn
from gzattn.lab.bench import attention, setup, step, timing
from gzattn.lm.model import network

CPU = torch.device("cpu")


@pytest.fixture
def bench(cli, tmp_path):
    (tmp_path / "text.txt").write_bytes(prose(4096))
    common = ["--text", tmp_path / "text.txt", "--preset", "tiny", "--device", "cpu", "--rounds", 1]
    return lambda *args: cli("bench", *args, *common)


def rows(result):
    status, out, err = result
    assert status == 0, err
    return {(row["task"], row["contender"]): row for row in json.loads(out)["rows"]}


def test_ratios_and_rates_follow_from_the_times(bench):
    found = rows(bench("--lengths", 512, "--method", "local", "--against", "dense", "--json"))
    triangle = 128 * 129 // 2
    pairs = {"gzattn": 4 * triangle + 3 * 128**2, "dense": 512 * 513 // 2}
    for task, per_pair in (("forward", 4), ("forward+backward", 14)):
        for name, count in pairs.items():
            row = found[task, name]
            assert row["gflops"] * 1e9 * row["seconds"] == pytest.approx(count * per_pair * 4 * 32)
            assert row["speedup"] == found[task, "dense"]["seconds"] / row["seconds"]
            assert row["share_of_peak"] == row["gflops"] / found[task, "peak"]["gflops"]


def test_table_plot_and_a_rival_that_cannot_run(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(attention, "_MOST_DENSE_FLOPS", 1e7)
    status, out, err = bench(
        "--lengths", 64, 300, "--against", "dense", "--plot", tmp_path / "p.png"
    )
    assert status == 0 and "dense is left out of forward at length 300" in err
    assert out.count(" gzattn ") == 6 and out.count("1.00x") >= 2
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name", ["gzattn", "sdpa", "materialised", pytest.param("flex", marks=COMPILES_FLEX)]
)
@pytest.mark.slow
def test_sparse_contenders_compute_the_same_thing(name):
    q, k, v = torch.randn(3, 1, 4, 600, 16)
    mask = gzattn.build_mask(prose(600), "gzip", 4)
    expected = gzattn.attention(q, k, v, mask, backend="reference")
    torch.testing.assert_close(attention._attend(name, lambda: mask)(q, k, v), expected)


@pytest.mark.parametrize("what", ["attention", "decode", "clusters"])
def test_heads_may_share_their_keys(bench, what):
    rivals = ["--method", "lz", "--against", "dense", "materialised", "flash"] * (
        what == "attention"
    )
    status, out, err = bench(what, "--lengths", 600, "--kv-heads", 2, *rivals, "--json")
    assert status == 0 and json.loads(out)["kv_heads"] == 2
    assert ("flash is left out" in err) == ('"build the mask"' in out) == bool(rivals)


def test_a_named_kernel_of_sdpa_is_the_only_one_in_every_call(monkeypatch):
    def enabled(*_):
        return torch.backends.cuda.flash_sdp_enabled(), torch.backends.cuda.cudnn_sdp_enabled()

    monkeypatch.setattr(attention, "dense", enabled)
    flash, cudnn = (attention._attend(name, None) for name in ("flash", "cudnn"))
    assert [flash(), cudnn(), flash()] == [(True, False), (False, True), (True, False)]


def test_on_a_gpu_the_call_that_compiles_is_not_timed(monkeypatch):
    seconds = iter([60, 1, 1])
    monkeypatch.setattr(timing, "_time", lambda call, *_: call())
    assert timing.race({"gzattn": seconds.__next__}, 1, torch.device("cuda")) == {"gzattn": 1}


def test_flex_is_no_rival_for_links():
    inputs, mask = list(torch.ones(3, 1, 4, 60, 16)), gzattn.build_mask(prose(60), "lz", 4)
    assert "cannot express links" in attention._obstacle("flex", inputs, mask, 4)


def test_the_dense_step_never_calls_our_attention(bench, monkeypatch):
    calls = []

    def race(contenders, *_):
        for name, call in contenders.items():
            calls.append(name)
            call()
        return dict.fromkeys(contenders, 1.0)

    monkeypatch.setattr(step, "race", race)
    monkeypatch.setattr(network, "attention", lambda q, k, v, mask: calls.append("ours") or v)
    assert len(rows(bench("step", "--lengths", 256, "--json"))) == 2
    assert set(calls[1:-1]) == {"ours"} and calls[-1] == "dense"


def test_decoding_reports_the_caches(bench):
    found = rows(bench("decode", "--lengths", 4096, "--json"))
    ours, dense = (found["decode a byte", name]["memory_bytes"] for name in ("gzattn", "dense"))
    assert dense == 4 * 2 * 4096 * 128 * 4 and ours < dense / 4
    row, peak = (found["decode a byte", name] for name in ("gzattn", "peak"))
    # Two local heads read 1.5 blocks on average, the long-range one 8.5 and the hybrid one 9.5.
    read = 4 * (21 * 128 + 2) * 2 * 32 * 4
    assert row["gigabytes_per_second"] == pytest.approx(read / row["seconds"] / 1e9)
    assert row["share_of_peak"] == row["gigabytes_per_second"] / peak["gigabytes_per_second"]


def test_the_peak_is_the_best_round_and_the_others_the_median(monkeypatch):
    times = iter([1, 1, 5, 5, 2, 2, 3, 3])
    monkeypatch.setattr(timing, "_time", lambda *_: next(times))
    assert timing.race({"gzattn": None, "peak": None}, 3, CPU) == {"gzattn": 3, "peak": 2}


def test_a_steps_rivals_are_what_they_are_called(bench, monkeypatch):
    seen, ordinary = [], network.Network.forward

    def forward(model, *args):
        seen.append((model.config.method, model.fused))
        return ordinary(model, *args)

    monkeypatch.setattr(network.Network, "forward", forward)
    bench("step", "--lengths", 64, "--method", "lz", "--against", "local", "unfused", "dense")
    assert seen[:4] == [("lz", True), ("local", True), ("lz", False), ("dense", True)]


def test_a_dense_cache_that_cannot_fit_is_refused(bench, monkeypatch):
    monkeypatch.setattr(setup, "memory_limit", lambda device: 4 * 2 * 256 * 128 * 4 - 1)
    status, _, err = bench("decode", "--lengths", 256)
    assert status == 1 and "lower --lengths" in err


def test_a_plot_without_the_baseline(bench, tmp_path):
    status, _, err = bench("--lengths", 64, "--against", "sdpa", "--plot", tmp_path / "p.png")
    assert status == 0, err
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_peak_memory_counts_what_is_held_at_once():
    def call():
        for _ in range(3):
            torch.empty(1_000_000) + 1

    assert timing.peak_memory(call, CPU) == pytest.approx(8e6, rel=0.01)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["--lengths", 0], "--lengths"),
        (["--lengths", 2**26, "--heads", 4096], "GB"),
        (["--lengths"], "--lengths has no value"),
        (["--against"], "--against has no value"),
        (["step", "--heads", 2], "does not apply"),
        (["step", "--against", "flex"], "flex is no rival"),
        (["--heads", 4, "--kv-heads", 3], "must divide the 4 heads"),
        (["--against", "local"], "local is no rival"),
        (["--method", "zip"], "unknown method"),
        (["--plot", "x.txt"], ".png"),
    ],
)
def test_mistakes_are_named(bench, args, message):
    status, _, err = bench(*args)
    assert status == 1 and message in err


def test_one_thread_runs_on_one_and_restores_the_count(bench, monkeypatch):
    seen = []

    def race(calls, *_):
        for name in ("one-thread", "gzattn") if "one-thread" in calls else ():
            calls[name]()
        return dict.fromkeys(calls, 1.0)

    monkeypatch.setattr(attention, "race", race)
    monkeypatch.setattr(attention, "_run", lambda *_: seen.append(torch.get_num_threads()))
    before = torch.get_num_threads()
    try:
        rows(bench("--lengths", 64, "--against", "one-thread", "--threads", 2, "--json"))
    finally:
        torch.set_num_threads(before)
    assert seen[:2] == [1, 2]


def test_a_step_can_be_of_a_learned_method(bench):
    found = rows(bench("step", "--method", "sbm", "--lengths", 128, "--json"))
    assert len(found) == 2


def test_clusters_open_the_share_of_a_real_model(cli):
    sizes = ["--lengths", 2048, "--heads", 2, "--rounds", 1, "--preset", "fast"]
    status, out, _ = cli("bench", "clusters", *sizes, "--json")
    rows = {(row["task"], row["contender"]): row for row in json.loads(out)["rows"]}
    decoding = [rows["decode a token", name] for name in ("gzattn", "dense")]
    ours, dense = (row["gigabytes_per_second"] * row["seconds"] for row in decoding)
    assert status == 0 and rows["prefill", "gzattn"]["speedup"] > 0
    # The keys after the last span, three pages, and the open clusters.
    assert ours / dense == pytest.approx((265 + 3 * 15.5) / 1792 + 0.02, abs=0.01)
