"""The kernels that rank clusters and attend to them."""

import itertools

import pytest
import torch
from accuracy import make_case, run
from attention.cluster_checks import assert_near, in_fp64, problem_of

import gzattn
from gzattn import GzattnWarning
from gzattn.attention import triton, work
from gzattn.attention.clusters import portable, reference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::gzattn.GzattnWarning")]

RULE = {"summaries": True, "cluster_span": 32, "open_share": 0.25}
LOCAL = {"method": "local", "heads": 2, "kv_heads": 1, "block_size": 16, "window": 0}


def case(device, length=100, dim=16, dtype=torch.float32, **settings):
    tensors, mask = make_case(length, dim, dtype, **LOCAL | settings)
    return [x.to(device) for x in tensors], mask


def check_kernel(tensors, mask, options):
    """The results under the kernels' own choice, and that choice apart, which it gives."""
    problem, q = problem_of(tensors, mask, options, whole=True), tensors[0]
    results = gzattn.attention(*tensors[:3], mask, backend="triton", return_lse=True)
    read = q.new_zeros((*q.shape[:3], mask.layout.blocks), dtype=torch.int32)
    width = max(q.shape[3], tensors[2].shape[3])
    config = triton.configure(triton._architecture(q.device), q.dtype, width, triton.SMALL_BLOCK)
    triton._launcher("launch_ranking").forward(config, problem, *results, read)
    exact, members = in_fp64(problem), portable.members(problem)
    own = triton.opened_keys(read, members, mask.block_size, mask.length)
    *wanted, choice = reference.define(exact, members, own)
    assert_near(results, wanted, 1e-5)
    assert (choice.read != reference.define(exact, members)[2].read).any(3).float().mean() < 0.005
    return choice.read


def defined(q, k, v, mask, **options):
    """With open clusters read whole, which the reference does when it needs gradients."""
    q = q.clone().requires_grad_()
    return gzattn.attention(q, k, v, mask, backend="reference", **options).detach()


@pytest.fixture
def many_parts(monkeypatch):
    monkeypatch.setattr(triton._launcher("launch_ranking"), "_GROUPS_PER_PART", 12)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"length": 160, "heads": 3, "queries": 90}, RULE),  # more rows than one range has
        ({"length": 40, "dim": 24, "block_size": 2, "window": 1, "heads": 1}, {"cluster_span": 8}),
        ({"length": 200, "dim": 72, "block_size": 20, "queries": 9}, {"cluster_span": 80}),
        ({"length": 120, "queries": 70}, {"cluster_span": 64}),  # many keys after the last span
        ({"kv_heads": 2, "queries": 20}, {"cluster_span": 0, "summaries": False}),
    ],
    ids=str,
)
def test_a_prefill_is_the_definition(device, untried, settings, options):
    check_kernel(*case(device, **settings), RULE | options)


def test_a_decoding_step_is_the_definition(device, untried, dtype, many_parts):
    (q, k, v, _), mask = case(device, 290, 32, dtype, queries=2, block_size=8, heads=3)
    choice = check_kernel((q, k, v[..., :20]), mask, RULE | {"open_share": 0.08})
    assert 0.1 < choice.float().mean() < 0.8


def test_logits_far_above_their_summary(device, untried):
    (q, k, v, _), mask = case(device, queries=16)
    check_kernel((q * 60, k, v), mask, RULE)


def test_chunks_padding_gradients_and_work(device, untried, monkeypatch):
    monkeypatch.setattr(triton._launcher("launch_ranking"), "_CHUNK_WORDS", 6000)
    tensors, mask = case(device, 70, lengths=[70, 50])
    with work.counting() as records:
        ours, wanted = (run(tensors, mask, backend=x, **RULE) for x in ("triton", "reference"))
    torch.testing.assert_close(ours, wanted)
    torch.testing.assert_close(*records)


def test_a_cache_gives_what_one_call_gives(device, untried):
    (q, k, v, _), mask = case(device, 67)
    cache = gzattn.Cache("local", 2, block_size=16, window=0, backend="triton", **RULE)
    outs = []
    for first, stop in itertools.pairwise([0, 63, 64, 65, 67]):
        cache.extend([bytes(stop - first)] * 2)
        outs.append(cache.attention(0, *(x[:, :, first:stop] for x in (q, k, v))))
    wanted = defined(q, k, v, mask, **RULE)
    torch.testing.assert_close(torch.cat(outs, 2), wanted)


@pytest.mark.parametrize(
    ("settings", "options", "reason"),
    [({"sinks": 1}, {}, "only a local mask"), ({}, {"open_blocks": 1}, "no open_blocks")],
)
def test_other_calls_step_down_with_a_warning(device, untried, settings, options, reason):
    (*inputs, _), mask = case(device, queries=5, **settings)
    with pytest.warns(GzattnWarning, match=f"{reason}.*plain PyTorch"):
        ours = gzattn.attention(*inputs, mask, backend="triton", **RULE | options)
    wanted = defined(*inputs, mask, **RULE | options)
    torch.testing.assert_close(ours, wanted)


def test_the_trial_passes_the_kernels_and_fails_wrong_ones(device, dtype, monkeypatch):
    config, launcher = triton.configure(86, dtype, 64, 8), triton._launcher("launch_ranking")
    assert triton._try_clusters(torch.device(device), config) == ""
    monkeypatch.setattr(launcher, "forward", lambda *_: None)
    assert triton._try_clusters(torch.device(device), config) == "it opens other clusters"
