"""Cache("auto"), and the C++ core that it calls without a mask."""

import copy
import itertools
import pickle
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from accuracy import make_case, run
from attention.cluster_checks import assert_near, clustering, members_of, problem_of
from torch.utils.checkpoint import checkpoint

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.attention import native, work
from gzattn.attention.cache.dtypes import narrowed, widened
from gzattn.attention.clusters import reference
from gzattn.attention.clusters.pages import Pages

RULE = {"summaries": True, "cluster_span": 32, "open_share": 0.25}
STOPS = [0, 37, 38, 61, *range(62, 67), 240, 241, 250]


def case(dim=24, dtype=torch.float32, length=250):
    return make_case(length, dim, dtype, kv_heads=2, method="local", block_size=8)


def small(**options):
    return gzattn.Cache("auto", 4, **RULE | {"block_size": 8, "dense_start": 0} | options)


def stepwise(cache, tensors, stops=STOPS):
    parts = (slice(*ends) for ends in itertools.pairwise(stops))
    return torch.cat([cache.attention(0, *(x[:, :, own] for x in tensors[:3])) for own in parts], 2)


def assert_mostly_near(ours, wanted, tolerance=1e-4):
    """Rounding changes the choice of a few queries."""
    bound = (tolerance + 2 * torch.finfo(ours.dtype).eps) * wanted.abs().max()
    assert (~((ours - wanted).abs().amax(3) <= bound)).float().mean() < 0.01


@pytest.mark.parametrize("dense_start", [0, 50, 200, 1000])
def test_steps_give_the_definition_and_build_no_mask(isa, dtype, dense_start):
    tensors, mask = case(dtype=dtype)
    exact = [x.double() for x in tensors[:3]]
    members = members_of(problem_of(tensors, mask, RULE))
    wanted = reference.define(problem_of(exact, mask, RULE), members)[0]
    dense = F.scaled_dot_product_attention(*exact, is_causal=True, enable_gqa=True)
    wanted[:, :, :dense_start] = dense[:, :, :dense_start]
    with mock.patch.object(gzattn.Mask, "__init__", side_effect=AssertionError):
        assert_mostly_near(stepwise(small(dense_start=dense_start), tensors), wanted)


def test_the_defaults():
    (q, k, v, _), mask = make_case(2200, 8, heads=1, method="local", block_size=32)
    out = gzattn.Cache("auto", 1).attention(0, q, k, v)
    sparse = gzattn.attention(q, k, v, mask, summaries=True, cluster_span=512, open_share=0.01)
    dense = F.scaled_dot_product_attention(q, k, v, is_causal=True)
    torch.testing.assert_close(out[:, :, :2048], dense[:, :, :2048])
    assert_mostly_near(out[:, :, 2048:], sparse[:, :, 2048:])
    assert not torch.allclose(out[:, :, 2048], dense[:, :, 2048], atol=1e-3)


@pytest.mark.parametrize("cap", [2.0, 5.0])
def test_the_soft_cap(isa, cap):
    (q, k, v, _), mask = case()
    problem, out = problem_of((3 * q, k, v), mask, RULE | {"open_share": 0.1}, cap), q * 0
    fields = {"scale": problem.scale, "cap": cap, "window": 1}
    native.attend_pages(3 * q, k, v, out, problem.rule, 8, Pages(), fields)
    wanted, _, choice = reference.define(problem, members_of(problem))
    assert 0 < choice.read.sum() < choice.opened.sum()
    assert_mostly_near(out, wanted)


def test_the_core_finds_each_position_by_its_cell(isa):
    (q, k, v, _), _ = case()
    cells, results = torch.stack([torch.randperm(400)[:250] for _ in q]).int(), []
    index = cells[:, None, :, None].long().expand_as(k)
    scattered = [x.new_full((2, 2, 400, 24), torch.nan).scatter(2, index, x) for x in (k, v)]
    for own, more in (((k, v), {}), ([x[:, :, :250] for x in scattered], {"cells": cells})):
        results.append(torch.empty_like(q))
        native.attend_pages(q, *own, results[-1], clustering(RULE), 8, Pages(), more)
    assert torch.equal(*results)


@pytest.mark.parametrize("queries", [1, 250])
def test_threads_do_not_change_the_bits(set_threads, queries):
    (q, k, v, _), _ = make_case(700, heads=6, kv_heads=1, queries=queries, method="local")
    results = []
    for threads in (1, 4, 7):
        set_threads(threads)
        results.append(torch.empty_like(q))
        native.attend_pages(4 * q, k, v, results[-1], clustering(RULE), 8, Pages())
    assert torch.equal(*results[:2]) and torch.equal(*results[1:])


def test_more_heads_to_a_key_head_than_a_panel_has_rows():
    (q, k, v, _), mask = make_case(70, 8, heads=100, kv_heads=1, method="local", block_size=8)
    cache = gzattn.Cache("auto", 100, block_size=8, dense_start=0, **RULE)
    assert_mostly_near(cache.attention(0, q, k, v), gzattn.attention(q, k, v, mask, **RULE))


@pytest.mark.parametrize("dim", [24, 64, 80])
@pytest.mark.parametrize("kind", [torch.int8, torch.float16, torch.bfloat16], ids=str)
def test_a_cache_dtype_is_attention_over_the_rounded_keys_and_values(isa, kind, dim):
    (q, k, v, _), _ = case(dim)
    v = v[..., :20]
    rounded = [widened(narrowed(x, kind), x.dtype, x.shape[3]) for x in (k, v)]
    assert 0 < (rounded[0] - k).abs().max() <= k.abs().max() / 240
    ours = stepwise(small(cache_dtype=str(kind)[6:], dense_start=50), (q, k, v))
    assert_mostly_near(ours, stepwise(small(dense_start=50), (q, *rounded)))


def test_int8_on_another_back_end_says_that_it_is_slow():
    (q, k, v, _), _ = case()
    rounded = [widened(narrowed(x, torch.int8), x.dtype, 24) for x in (k, v)]
    with pytest.warns(GzattnWarning, match="copies the cache"):
        ours = stepwise(small(cache_dtype="int8", backend="sdpa"), (q, k, v))
    torch.testing.assert_close(ours, stepwise(small(backend="sdpa"), (q, *rounded)))


@pytest.mark.parametrize("dim", [64, 128])
def test_int8_with_its_pages_takes_under_two_fifths_of_fp32(dim):
    x, cache = torch.randn(1, 1, 9000, dim), gzattn.Cache("auto", 1, cache_dtype="int8")
    for first, stop in itertools.pairwise([0, *range(3000, 9001, 100)]):
        cache.attention(0, *[x[:, :, first:stop]] * 3)
        assert 0.3 < cache.nbytes / (2 * x[:, :, :stop].nbytes) <= 0.4


def test_gradients_are_those_of_one_call():
    tensors, mask = case()
    inputs = [x.clone().requires_grad_() for x in tensors[:3]]
    out = stepwise(small(), inputs)
    assert_near([out, *torch.autograd.grad(out, inputs, tensors[3])], run(tensors, mask, **RULE))


@pytest.mark.parametrize("kind", [None, "int8"])
def test_layers_ragged_rows_crop_select_and_copies(kind):
    (q, k, v, _), _ = case()
    whole, cache = small(cache_dtype=kind).attention(0, q, k, v), small(cache_dtype=kind)
    cache.extend(torch.zeros(2, 200, dtype=torch.long), lengths=[200, 120])
    for layer in (0, 1):
        cache.attention(layer, *(torch.cat([x[:, :, :90], -x[:, :, :110]], 2) for x in (q, k, v)))
    assert cache.lengths == (200, 120)
    cache.crop(90)
    cache.select(rows := [1, 1, 0])
    for own in (copy.deepcopy(cache), pickle.loads(pickle.dumps(cache)), cache):
        for part, layer in itertools.product((slice(90, 249), slice(249, 250)), (0, 1)):
            out = own.attention(layer, *(x[rows, :, part] for x in (q, k, v)))
            assert_mostly_near(out, whole[rows, :, part])
        assert own.lengths == (250,) * 3


def test_it_counts_the_work_that_the_call_counts():
    tensors, mask = case()
    with work.counting() as records:
        gzattn.attention(*tensors[:3], mask, **RULE)
        small().attention(0, *tensors[:3])
    assert (records[0] - records[1]).abs().gt(1e-3).float().mean() < 0.01


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("auto", {"cache_dtype": "int4"}, "cache_dtype must be None or one of int8"),
        ("auto", {"dense_start": -1}, "dense_start must be between"),
        ("auto", {"cluster_span": 100}, "power of two"),
        ("auto", {"summaries": False, "open_share": 0}, "local window"),
        ("auto", {"backend": "flex"}, "log-sum-exp"),
        ("lz", {"cache_dtype": "int8"}, 'need the method "auto"'),
        (None, {}, "choose from auto, "),
    ],
)
def test_refused_settings(method, options, message):
    with pytest.raises(GzattnError, match=message):
        gzattn.Cache(method, **options)


def test_a_refused_step_changes_nothing():
    (q, k, v, _), _ = case()
    cache, first = small(cache_dtype="int8"), [x[:, :, :100] for x in (q, k, v)]
    for layer in (0, 1, 0, 1):
        cache.attention(layer, *first)
    for layer, inputs, message in [
        (0, (q[:1], k[:1], v[:1]), "do not fit"),
        (0, (q.half(), k.half(), v.half()), "layer 0 had"),
        (0, (q, k, v, "1"), "scale must be"),
        (0, [x[:, :, :0] for x in first], "do not fit"),
        (2, first, "no keys of earlier steps"),
        (0, (q.clone().requires_grad_(), k, v), "no gradients"),
    ]:
        with pytest.raises(GzattnError, match=message):
            cache.attention(layer, *inputs)
        assert cache.lengths == (200, 200)
    cache.attention(0, *first)
    with pytest.raises(GzattnError, match=r"layers \[1\] have not attended"):
        cache.attention(0, *first)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_layer_that_runs_again_begins_no_step(reentrant):
    (*inputs, grad), _ = case()
    cache, inputs = small(dense_start=1000), [x.requires_grad_() for x in inputs]
    checkpoint(lambda *x: cache.attention(0, *x), *inputs, use_reentrant=reentrant).backward(grad)
    dense = F.scaled_dot_product_attention(*inputs, is_causal=True, enable_gqa=True)
    assert_near([x.grad for x in inputs], torch.autograd.grad(dense, inputs, grad))
    assert cache.lengths == (250, 250)
