"""The kernels that rank clusters and attend to them."""

import itertools

import pytest
import torch
from accuracy import make_case, run
from attention.cluster_checks import assert_near, in_fp64, problem_of

import gzattn
from gzattn import GzattnWarning
from gzattn.attention import native, triton, work
from gzattn.attention.clusters import portable, reference
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.settings import Clustering

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::gzattn.GzattnWarning"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # the interpreter's NumPy, on infinities
]

RULE = {"summaries": True, "cluster_span": 32, "open_share": 0.25}
LOCAL = {"method": "local", "heads": 2, "kv_heads": 1, "block_size": 16, "window": 0}


def case(device, length=100, dim=16, dtype=torch.float32, **settings):
    tensors, mask = make_case(length, dim, dtype, **LOCAL | settings)
    return [x.to(device) for x in tensors], mask


def decode(*arguments):
    triton._launcher("launch_clusters").attend_pages(*arguments)


def check_kernel(tensors, mask, options, window=None, least=0.99, tolerance=1e-5):
    """The prefill, or with a `window` a decoding step. Gives the definition's choice.

    Rounding may change a choice, so the few rows that count other keys are left out.
    """
    p = problem_of(tensors, mask, options, whole=window is None)
    *wanted, choice = reference.define(in_fp64(p), portable.members(p._replace(pages=Pages())))
    counts = p.q.new_zeros((*p.q.shape[:3], 2), dtype=torch.int32)
    if window is None:
        results = gzattn.attention(*p[:3], mask, backend="triton", return_lse=True)
        triton.Triton.clusters.forward(p, *results, counts)
    else:
        results = [torch.empty_like(wanted[0], dtype=p.q.dtype)]
        fields = {"window": window, "scale": p.scale, "counts": counts}
        decode(*p[:3], *results, p.rule, mask.block_size, p.pages, fields)
    looked = choice.opened & (window is not None)
    alike = (counts == torch.stack([looked, choice.read], 3).sum(4)).all(3)
    assert alike.float().mean() > least
    assert_near([x[alike] for x in results], [x[alike] for x in wanted[: len(results)]], tolerance)
    return choice


@pytest.fixture
def few_parts(device, monkeypatch):
    """The interpreter takes as long for an idle program as for a busy one."""
    if device == "cpu":
        decoding = triton._launcher("decoding")
        monkeypatch.setattr(decoding, "PARTS", type(decoding.PARTS)(2))
        monkeypatch.setattr(decoding, "TILE", type(decoding.TILE)(8))


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"length": 160, "heads": 3, "queries": 90}, RULE),
        ({"length": 40, "dim": 24, "block_size": 2, "window": 1, "heads": 1}, {"cluster_span": 8}),
        ({"length": 200, "dim": 72, "block_size": 20, "queries": 9}, {"cluster_span": 80}),
        ({"length": 120, "queries": 70}, {"cluster_span": 64}),  # many keys after the last span
        ({"kv_heads": 2, "queries": 20}, {"cluster_span": 0, "summaries": False}),
    ],
    ids=str,
)
def test_a_prefill_is_the_definition(device, untried, settings, options):
    check_kernel(*case(device, **settings), RULE | options)


def test_a_decoding_step_is_the_definition(device, dtype, few_parts):
    q, k, v, _ = case(device, 193, 32, dtype, queries=2)[0]
    choice = check_kernel((2 * q[:1], k[:1], v[:1, ..., :20]), mask_of(193, 8), RULE, window=0)
    assert 0 < choice.read.sum() < 0.5 * choice.opened.sum() < 0.45 * choice.opened.numel()


def mask_of(length, block_size, window=0, heads=2):
    return gzattn.build_mask(bytes(length), "local", heads, block_size=block_size, window=window)


@pytest.mark.parametrize(
    ("length", "size", "window", "options"),
    [
        (20, 16, 0, {}),  # before the first page
        (130, 20, 2, {"cluster_span": 40}),
        (14, 2, 1, {"cluster_span": 0, "summaries": False}),  # the sinks fill two clusters
        (70, 16, 0, {"open_share": 0.0}),
    ],
)
def test_other_decoding_steps(device, few_parts, length, size, window, options):
    q, (k, v) = 3 * torch.randn(2, 2, 1, 24), torch.randn(2, 2, 2, length, 24)
    tensors = [x.to(device) for x in (q, k, v)]
    check_kernel(tensors, mask_of(length, size, window), RULE | options, window)


def test_a_long_cache_under_the_settings_of_auto(device, dtype):
    """Among so many keys, some lie within rounding of a threshold or of another code."""
    length, heads = (40_000, 16) if device == "cuda" else (1700, 1)
    q, (k, v) = 2 * torch.randn(1, heads, 1, 128), torch.randn(2, 1, 1, length, 128)
    options = RULE | {"cluster_span": 512, "open_share": 0.01}
    tensors, mask = [x.to(device, dtype) for x in (q, k, v)], mask_of(length, 32, 1, heads)
    assert check_kernel(tensors, mask, options, 1, least=0.5, tolerance=1e-3).read.any()


@pytest.mark.parametrize("window", [None, 0])
def test_logits_far_above_their_summary(device, untried, few_parts, window):
    (q, k, v, _), mask = case(device, queries=16 if window is None else 1)
    check_kernel((q * 60, k, v), mask, RULE, window)


def test_a_step_replays_at_other_lengths(device, few_parts, monkeypatch):
    """In a CUDA graph, or else by starting the same kernels on the very same arguments."""
    q, (k, v) = 2 * torch.randn(1, 1, 1, 16).to(device), torch.randn(2, 1, 1, 100, 16).to(device)
    launch, rule, out = triton._launcher(), Clustering(True, 0, 32, 0.25), torch.empty_like(q)
    length = torch.tensor(40, dtype=torch.int32, device=device)
    arguments = (q, k, v, out, rule, 16, Pages(), {"window": 0, "scale": 0.25, "length": length})
    start, launches = launch.start, []
    decode(*arguments)  # compiles, and makes the pages
    if device == "cuda":
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            decode(*arguments)
    else:
        monkeypatch.setattr(launch, "start", lambda *x, **options: launches.append((x, options)))
        decode(*arguments)
    for stop in (99, 41, 70):
        length.fill_(stop)
        q.normal_(std=2)
        if device == "cuda":
            graph.replay()
        for own, options in launches:
            start(*own, **options)
        inputs = (q, k[:, :, :stop], v[:, :, :stop], mask_of(stop, 16, heads=1))
        assert_near([out], [gzattn.attention(*inputs, backend="reference", **RULE)])


def test_padding_gradients_and_work(device, untried):
    tensors, mask = case(device, 70, lengths=[70, 50])
    with work.counting() as records:
        ours, wanted = (run(tensors, mask, backend=x, **RULE) for x in ("triton", "reference"))
    torch.testing.assert_close(ours, wanted)
    torch.testing.assert_close(*records)


def test_a_cache_reads_clusters_whole_in_the_prefill_and_then_single_keys(
    device, untried, few_parts
):
    (q, k, v, _), mask = case(device, 66)
    q, cache = 2 * q, gzattn.Cache("local", 2, block_size=16, window=0, backend="triton", **RULE)
    outs = []
    with work.counting() as records:
        for first, stop in itertools.pairwise([0, 63, 64, 66]):
            cache.extend([bytes(stop - first)] * 2)
            outs.append(cache.attention(0, *(x[:, :, first:stop] for x in (q, k, v))))
        single = gzattn.attention(q, k, v, mask, backend="reference", **RULE)
    whole = gzattn.attention(q.requires_grad_(), k, v, mask, backend="reference", **RULE)
    assert_near([outs[0], torch.cat(outs[1:], 2)], [whole[:, :, :63], single[:, :, 63:]])
    torch.testing.assert_close(torch.cat(records[1:3], 2), records[3][:, :, 63:])
    assert not torch.allclose(whole[:, :, 63:], single[:, :, 63:], atol=1e-3)


def test_within_the_dense_start_a_step_is_sdpa(device, monkeypatch):
    monkeypatch.setattr(triton, "is_preferred", lambda q: True)
    monkeypatch.setattr(native, "obstacle", lambda q: "this stands for a GPU")
    monkeypatch.setattr(triton, "_launcher", lambda *_: pytest.fail("a kernel was launched"))
    q, (k, v) = torch.randn(1, 4, 2100, 16).to(device), torch.randn(2, 1, 2, 2100, 16).to(device)
    stop = 2100 if device == "cuda" else 40  # which is past the dense start of a CPU
    cache = gzattn.Cache("auto", 4)
    steps = itertools.pairwise([0, stop - 30, stop - 4, stop - 1, stop])
    outs = [cache.attention(0, *(x[:, :, a:b] for x in (q, k, v))) for a, b in steps]
    wanted = torch.nn.functional.scaled_dot_product_attention(
        q, k, v, is_causal=True, enable_gqa=True
    )
    assert_near([torch.cat(outs, 2)], [wanted[:, :, :stop]])


@pytest.mark.parametrize(
    ("settings", "options", "reason"),
    [({"sinks": 1}, {}, "only a local mask"), ({}, {"open_blocks": 1}, "no open_blocks")],
)
def test_other_calls_step_down_with_a_warning(device, untried, settings, options, reason):
    (*inputs, _), mask = case(device, queries=5, **settings)
    with pytest.warns(GzattnWarning, match=f"{reason}.*plain PyTorch"):
        ours = gzattn.attention(*inputs, mask, backend="triton", **RULE | options)
    inputs[0].requires_grad_()  # so that the reference reads open clusters whole
    wanted = gzattn.attention(*inputs, mask, backend="reference", **RULE | options)
    torch.testing.assert_close(ours, wanted)


@pytest.mark.parametrize("task", ["prefill", "decoding"])
def test_the_trial_passes_the_kernels_and_fails_wrong_ones(
    device, dtype, task, few_parts, monkeypatch
):
    arguments = (torch.device(device), triton.configure(86, dtype, 64, 8), task)
    assert triton._try_clusters(*arguments) == ""
    monkeypatch.setattr(triton._launcher(), "start", lambda *_, **__: None)
    assert triton._try_clusters(*arguments) == "it reads other keys"


def test_decoding_that_fails_its_trial_steps_down(device, monkeypatch):
    monkeypatch.setattr(triton, "_verdict", lambda _, __, task: "wrong" * (task == "decoding"))
    (q, k, v, _), mask = case(device, 40)
    cache = gzattn.Cache(
        "auto", 2, block_size=16, window=0, dense_start=0, backend="triton", **RULE
    )
    cache.attention(0, *(x[:, :, :-1] for x in (q, k, v)))
    with pytest.warns(GzattnWarning, match="wrong, so decoding reads open clusters whole"):
        ours = cache.attention(0, *(x[:, :, -1:] for x in (q, k, v)))
    wanted = gzattn.attention(q.requires_grad_(), k, v, mask, backend="reference", **RULE)
    assert_near([ours], [wanted[:, :, -1:]])
