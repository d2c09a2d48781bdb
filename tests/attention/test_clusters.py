"""Clusters. Rounding can change the clusters and the choice, so those are tested apart."""

import contextlib
import copy
import functools
import itertools
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from accuracy import assert_same_bits, check_backend, make_case, run
from attention.cluster_checks import check_accuracy, check_kernel, kernel_run, problem_of, skipping
from samples import prose

import gzattn
from gzattn import GzattnError
from gzattn.attention import api, operator, work
from gzattn.attention.clusters import Clusters, portable, reference, rule

RULE = {"summaries": True, "open_blocks": 2, "cluster_span": 32, "open_share": 0.25}
UNION = {"method": "lz", "split_heads": False, "sinks": 1, "min_match": 1}
LOCAL = {"method": "local", "window": 1}
ALL = ["native", "sdpa", "reference"]
CASES = [
    ({"length": 300, "block_size": 8, "kv_heads": 2, **UNION}, RULE),
    ({"length": 150, "block_size": 2, "dim": 24, "method": "lz", "min_match": 1}, RULE),
    (
        {"length": 400, "block_size": 32, "heads": 3, "kv_heads": 1, **LOCAL},
        RULE | {"cluster_span": 128},
    ),
    (
        {"length": 450, "block_size": 36, "dim": 72, "kv_heads": 1, "method": "bigbird"},
        RULE | {"cluster_span": 144},
    ),
    (
        {"length": 250, "block_size": 8, "kv_heads": 1, "method": "gzip-topk", "top_k": 2},
        {"cluster_span": 64, "open_blocks": 3},
    ),
    ({"length": 200, "block_size": 16, "queries": 50, **LOCAL}, {"open_share": 0.3}),
    ({"length": 700, "block_size": 8, "queries": 20, "kv_heads": 1, **UNION}, RULE),
    ({"length": 100, "block_size": 4, **LOCAL}, {"cluster_span": 16, "summaries": True}),
]


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setitem(portable._CHUNK_FLOATS, "cpu", 2**20)


def by_hand(q, k, v, bias, clusters, size, open_blocks, open_share):
    """The last query of one head, key by key."""
    q, window = q / len(q) ** 0.5, (len(k) - 1) // size * size
    while window and (bias[window - size : window] == 0).all():
        window -= size
    clustered = window // RULE["cluster_span"] * RULE["cluster_span"]
    groups = [*clusters[:clustered].split(size), *torch.arange(clustered, window).split(size)]
    logits = {n: q @ k[n] for n in range(min(4, window))}
    logits |= {n: q @ k[n] + bias[n] for n in range(len(k)) if bias[n] > -math.inf}
    ranked, total = [], sum(x.exp() for x in logits.values())
    for keys in (keys[keys >= 4] for keys in groups):
        if unseen := [n for n in keys.tolist() if n not in logits]:
            logit = q @ k[keys].mean(0)
            radius = (q * (k[keys] - k[keys].mean(0)).abs().amax(0)).norm()
            weight = logit + min(radius**2 / 16, 4) + math.log(len(unseen))
            peak = logit + max(1.5 * radius, math.log(size) + radius / 2)
            total += weight.exp()
            ranked.append((peak.exp(), (weight, v[keys].mean(0)), unseen))
    terms = [(logit, v[n]) for n, logit in logits.items()]
    for place, (peak, summary, unseen) in enumerate(sorted(ranked, key=lambda x: -x[0])):
        opens = place < open_blocks or peak >= open_share * total
        terms += [(q @ k[n], v[n]) for n in unseen] if opens else [summary]
    scores, values = map(torch.stack, zip(*terms, strict=True))
    return scores.softmax(0) @ values


@pytest.mark.parametrize("settings", [UNION, LOCAL], ids=str)
def test_the_reference_is_the_definition(settings):
    (q, k, v, _), mask = make_case(150, 8, torch.float64, block_size=8, **settings)
    q = q * torch.tensor([0.5, 1, 2, 5])[:, None, None]  # for radii on both sides of each bend
    out, bias = gzattn.attention(q, k, v, mask, backend="reference", **RULE), mask.to_bias()
    portable.describe(problem := problem_of((q, k, v), mask, RULE))
    for head in range(4):
        for n in (3, 20, 50, 100, 150):
            row = (q[1, head, n - 1], k[1, head, :n], v[1, head, :n], bias[1, head, n - 1])
            clusters = problem.tables.members[1, head, :, 0]
            torch.testing.assert_close(out[1, head, n - 1], by_hand(*row, clusters, 8, 2, 0.25))


@pytest.mark.parametrize(("case", "options"), CASES, ids=str)
def test_plain_pytorch_and_its_gradients_match_the_reference(case, options):
    check_backend("sdpa", *make_case(**case), **options)


@pytest.mark.parametrize(("case", "options"), CASES, ids=str)
def test_the_kernel_with_its_own_clusters_and_choice(isa, case, options):
    check_kernel(*make_case(**case), options)


@pytest.mark.parametrize("method", ["local", "bigbird", "dense"])
def test_a_decoding_step_is_one_launch_with_the_same_result(isa, dtype, method):
    tensors, mask = make_case(290, 24, dtype, kv_heads=2, queries=3, block_size=36, method=method)
    options = RULE | {"cluster_span": 72, "open_blocks": 1}
    ours = gzattn.attention(*tensors[:3], mask, return_lse=True, **options)
    problem, *_, choice = kernel_run(tensors, mask, options)
    check_accuracy(ours, problem, choice)


def test_narrow_types_and_values_of_their_own_width(isa, dtype):
    (q, k, v, _), mask = make_case(150, 40, dtype, kv_heads=2, block_size=8, **UNION)
    check_kernel((q, k, v[..., :20]), mask, RULE)


def test_logits_far_above_their_summary(isa):
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **LOCAL)
    check_kernel((q * 60, k, v), mask, RULE)


def test_the_kernel_cuts_as_the_definition_does(isa):
    tensors, mask = make_case(300, 24, kv_heads=2, block_size=8, **LOCAL)
    options = RULE | {"cluster_span": 64}
    ours = kernel_run(tensors, mask, options)[0].tables
    portable.describe(exact := problem_of([x.double() for x in tensors], mask, options))
    found, wanted = (x.slots[:, :, 4:256] // 8 for x in (ours, exact.tables))
    assert (found == wanted).float().mean() > 0.97
    slots = ours.slots[:, :, :256].long()
    assert (ours.members.gather(2, slots)[..., 0] == torch.arange(256)).all()


@pytest.mark.parametrize("backend", ["native", "sdpa"])
def test_alike_keys_go_together(backend):
    """Their kinds lie in a feature with a large mean. The other features are wider noise."""
    torch.manual_seed(0)
    kinds, k = torch.randperm(64) % 4, torch.randn(1, 1, 128, 4) * 1.5
    k[0, 0, 64:, 0] = 1000 + kinds
    mask, state = gzattn.build_mask(prose(128), heads=1, block_size=16, **LOCAL), Clusters()
    api.run(k, k, k, mask, None, backend, False, skipping(RULE | {"cluster_span": 64}, state))
    found = kinds[state.tables.members[0, 0, 64:128, 0] - 64].view(4, 16)
    assert (found == found[:, :1]).all()


def test_the_choice():
    peaks, total = torch.tensor([30, 0, 5, 5, 20.0]).log(), torch.tensor([100.0]).log()
    for count, share, wanted in [(0, 0.25, [0]), (1, 0.1, [0, 4]), (3, 0.25, [0, 3, 4])]:
        assert rule.choose(peaks, total, count, share).nonzero()[:, 0].tolist() == wanted
    assert rule.choose(peaks, total, 9, 0).sum() == 4


def test_the_kernel_has_the_gradients_of_the_reference():
    tensors, mask = make_case(150, 16, kv_heads=2, block_size=8, **UNION)
    ours, wanted = (run(tensors, mask, backend=name, **RULE) for name in ("native", "reference"))
    torch.testing.assert_close(ours, wanted)


def test_the_log_sum_exp_has_gradients():
    tensors, mask = make_case(100, 8, torch.float64, block_size=8, **LOCAL)
    q, k, v = (x.requires_grad_() for x in tensors[:3])
    sums = (gzattn.attention(q, k, v, mask, None, x, return_lse=True, **RULE)[1] for x in ALL[1:])
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), (q, k)) for x in sums))


def test_no_tensor_grows_with_the_square_of_the_length(monkeypatch):
    monkeypatch.setitem(portable._CHUNK_FLOATS, "cpu", 2**18)
    mask = gzattn.build_mask(prose(1024), heads=1, block_size=2, **LOCAL)
    with torch.profiler.profile(profile_memory=True) as profile:
        run(torch.randn(4, 1, 1, 1024, 4), mask, backend="sdpa", **RULE)
    events = profile.profiler.kineto_results.events()
    largest = max(event.nbytes() for event in events if event.name() == "[memory]")
    assert largest < 1024 * 512  # a byte for each query and group


def test_the_soft_cap():
    tensors, mask = make_case(150, 16, torch.float64, block_size=8, **UNION)
    portable.describe(problem := problem_of(tensors, mask, RULE, cap=1.5))
    ours = api.run(*tensors[:3], mask, None, "auto", True, skipping(RULE), 1.5)
    torch.testing.assert_close(ours, reference.define(problem)[:2])


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("settings", [UNION, LOCAL, {"method": "bigbird"}], ids=str)
def test_each_key_counts_once(backend, settings):
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **settings)
    dense = gzattn.attention(q, k, v, gzattn.build_mask(prose(200), "dense", 1))
    ours = gzattn.attention(q, k, v, mask, backend=backend, **RULE | {"open_blocks": 10**6})
    torch.testing.assert_close(ours, dense)
    _, lse = gzattn.attention(q * 0, k, v, mask, backend=backend, return_lse=True, **RULE)
    torch.testing.assert_close(lse.exp(), torch.arange(1.0, 201).expand_as(lse))


@pytest.mark.parametrize("backend", ALL)
def test_no_result_depends_on_later_positions(backend):
    (q, k, v, _), mask = make_case(200, 16, torch.float32, block_size=8, **LOCAL)
    before = gzattn.attention(q, k, v, mask, backend=backend, **RULE)
    for x in (q, k, v):
        x[:, :, 123:] *= -3
    after = gzattn.attention(q, k, v, mask, backend=backend, **RULE)
    torch.testing.assert_close(after[:, :, :123], before[:, :, :123])


@pytest.mark.parametrize("backend", ALL)
def test_padded_and_packed_documents_give_what_they_give_alone(backend):
    sizes, settings = [[64, 93, 3], [70]], {"heads": 2, "block_size": 8, **UNION}
    text = torch.tensor([list(prose(160))] * 2)
    documents = torch.arange(3).repeat_interleave(torch.tensor(sizes[0])) * torch.tensor([[1], [0]])
    mask = gzattn.build_mask(text, lengths=[160, 70], documents=documents, **settings)
    tensors = torch.randn(4, 2, 2, 160, 16, generator=torch.Generator().manual_seed(0))
    tensors[:, 1, :, 70:] = torch.nan
    results = run(tensors, mask, backend=backend, **RULE)
    assert not any(x[1, :, 70:].any() for x in results)
    for row, lengths in enumerate(sizes):
        for part in torch.arange(sum(lengths)).split(lengths):
            alone = gzattn.build_mask(text[:1, part], **settings)
            wanted = run(tensors[:, row, None][:, :, :, part], alone, backend="reference", **RULE)
            torch.testing.assert_close([x[row, None][:, :, part] for x in results], wanted)


@pytest.mark.parametrize(("queries", "settings"), [(700, UNION), (1, LOCAL)], ids=str)
def test_threads_do_not_change_the_bits(set_threads, queries, settings):
    tensors, mask = make_case(700, heads=3, kv_heads=1, queries=queries, block_size=8, **settings)
    set_threads(1)
    wanted = gzattn.attention(*tensors[:3], mask, **RULE)
    for threads in (4, 7):
        set_threads(threads)
        assert torch.equal(gzattn.attention(*tensors[:3], mask, **RULE), wanted)


def test_more_openings_than_the_kernel_holds_at_once():
    (q, k, v, _), mask = make_case(900, 8, heads=1, block_size=2, **LOCAL)
    ours = gzattn.attention(q, k, v, mask, cluster_span=128, open_share=1e-20)
    torch.testing.assert_close(ours, F.scaled_dot_product_attention(q, k, v, is_causal=True))


def test_keys_that_are_not_numbers_spoil_only_their_own_head(backend):
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **LOCAL)
    wanted = gzattn.attention(q, k, v, mask, backend=backend, **RULE)
    k[0, 0, 40], k[0, 0, 70] = torch.nan, torch.inf
    out = gzattn.attention(q, k, v, mask, backend=backend, **RULE)
    assert out[0, 0, -1].isnan().all()
    torch.testing.assert_close(out[:, 1:], wanted[:, 1:])


def step(tensors, state, first, stop, backend="auto", options=RULE):
    q, k, v = tensors[:3]
    mask = gzattn.build_mask(prose(stop), heads=1, block_size=8, **LOCAL)
    inputs = (q[:, :, first:stop], k[:, :, :stop], v[:, :, :stop])
    return api.run(*inputs, mask, None, backend, False, skipping(options, state))[0]


@pytest.mark.parametrize("backend", ALL)
def test_pieces_give_what_one_call_gives(backend):
    tensors, mask = make_case(150, 16, kv_heads=2, block_size=8, **LOCAL)
    whole, state = gzattn.attention(*tensors[:3], mask, backend=backend, **RULE), Clusters()
    stops = [37, 38, 61, *range(62, 67), 130, 150]
    pieces = [step(tensors, state, *ends, backend) for ends in itertools.pairwise(stops)]
    torch.testing.assert_close(torch.cat(pieces, 2), whole[:, :, 37:])


def test_a_state_is_cropped_selected_and_copied(backend):
    tensors, mask = make_case(150, 16, kv_heads=2, block_size=8, **LOCAL)
    whole, state = gzattn.attention(*tensors[:3], mask, backend=backend, **RULE), Clusters()
    with torch.inference_mode():
        step([torch.cat([x[:, :, :43], x.flip(2)], 2) for x in tensors], state, 0, 140, backend)
    state.crop(43)
    state.select(rows := torch.tensor([1, 1, 0]))
    assert state.length == 43 and 0 < state.nbytes < 2 * tensors[1][rows].nbytes
    for own in (copy.deepcopy(state), pickle.loads(pickle.dumps(state)), state):
        out = step([x[rows] for x in tensors], own, 43, 150, backend)
        torch.testing.assert_close(out, whole[rows, :, 43:])
    with pytest.raises(GzattnError, match="another batch"):
        step(tensors, state, 149, 150, backend)


def test_a_plain_step_of_a_cache_takes_the_shortcut_and_gives_the_same_bits(monkeypatch, dtype):
    (q, k, v, _), _ = make_case(100, 16, dtype, kv_heads=2, block_size=8, **LOCAL)
    calls, in_full, results = [], operator.attend, []
    monkeypatch.setattr(operator, "attend", lambda *x: calls.append(x[1].q.shape[2]) or in_full(*x))
    for context in (contextlib.nullcontext, work.counting):
        cache, outs = gzattn.Cache(heads=4, block_size=8, **LOCAL, **RULE), []
        for part in [slice(0, 60), *(slice(n, n + 1) for n in range(60, 100))]:
            cache.extend(torch.zeros(2, part.stop - part.start, dtype=torch.long))
            with context():
                outs += [
                    cache.attention(n, *(x[:, :, part] + n for x in (q, k, v))) for n in (0, 1)
                ]
        results.append(torch.cat(outs, 2))
    assert calls == [60, 60, 60, 60, *[1] * 80]
    assert torch.equal(*results)


def test_a_state_keeps_the_means_of_blocks_too():
    tensors, mask = make_case(100, 16, block_size=8, **LOCAL)
    options, state, rows = {"summaries": True}, Clusters(), torch.tensor([1, 0])
    whole = gzattn.attention(*tensors[:3], mask, **options)
    step([torch.cat([x[:, :, :43], -x], 2) for x in tensors], state, 0, 90, options=options)
    state.crop(43)
    state.select(rows)
    assert state.means(8).known == 5
    out = step([x[rows] for x in tensors], state, 43, 100, options=options)
    torch.testing.assert_close(out, whole[rows, :, 43:])


def test_a_span_is_clustered_once(monkeypatch):
    tensors, _ = make_case(100, 16, block_size=8, **LOCAL)
    spans, cut, state = [], rule.median_cut, Clusters()
    monkeypatch.setattr(rule, "median_cut", lambda x, n: spans.append(x.shape[2]) or cut(x, n))
    for first in range(0, 100, 5):
        step(tensors, state, first, first + 5, "sdpa")
    assert spans == [1, 1, 1]


def test_gradients_outlive_changes_to_the_state():
    tensors, mask = make_case(100, 16, block_size=8, **LOCAL)
    inputs, state = [x.requires_grad_() for x in tensors[:3]], Clusters()
    out = torch.cat([step(inputs, state, 0, 50), step(inputs, state, 50, 100)], 2)
    state.crop(10)
    step([x.detach().flip(2) for x in inputs], state, 10, 100)
    found = torch.autograd.grad(out, inputs, tensors[3])
    torch.testing.assert_close(found, run(tensors, mask, **RULE)[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster_span": 24}, "block size of 8 times a power of two"),
        ({"cluster_span": 4}, "block size of 8 times a power of two"),
        ({"cluster_span": -1}, "cluster_span must be between"),
        ({"cluster_span": 32.0}, "cluster_span must be an integer"),
        ({"open_share": 1}, "open_share must be a number"),
        ({"open_share": math.nan}, "open_share must be a number"),
        ({"open_share": "0.1"}, "open_share must be a number"),
        ({"summaries": False, "open_blocks": 0, "open_share": 0}, "does nothing alone"),
        ({"backend": "flex"}, "log-sum-exp"),
    ],
    ids=str,
)
def test_refusals(options, message):
    tensors, mask = make_case(100, 16, queries=10, block_size=8, **LOCAL)
    with pytest.raises(GzattnError, match=message):
        gzattn.attention(*tensors[:3], mask, **RULE | options)


def test_compiled_and_transformed():
    tensors, mask = make_case(100, 16, block_size=8, **LOCAL)
    wanted, inputs = run(tensors, mask, **RULE), [x.requires_grad_() for x in tensors[:3]]

    def attend(q, k, v, backend="auto"):
        return gzattn.attention(q, k, v, mask, backend=backend, **RULE)

    out = torch.compile(attend, fullgraph=True, backend="aot_eager")(*inputs)
    assert_same_bits([out, *torch.autograd.grad(out, inputs, tensors[3])], wanted)
    for backend in ALL:
        mapped = torch.vmap(attend)(*(x.detach()[None] for x in inputs), backend=backend)
        torch.testing.assert_close(mapped[0], wanted[0])
        pull = torch.func.vjp(functools.partial(attend, backend=backend), *inputs)[1]
        torch.testing.assert_close(pull(tensors[3]), wanted[1:])


@pytest.mark.parametrize("backend", ALL)
def test_work(backend):
    (q, k, v, _), mask = make_case(100, 16, kv_heads=2, block_size=8, **LOCAL)
    blocks = {"summaries": True, "open_blocks": 2}
    with work.counting() as records:
        for options in ({}, {"open_blocks": 2}, blocks, blocks | {"cluster_span": 32}):
            gzattn.attention(q, k, v, mask, backend=backend, **options)
    gzattn.attention(q, k, v, mask, backend=backend)
    # The last query has 12 keys in its window, and 11 blocks before it.
    wanted = [12, 12 + 5.5 + 16, 12 + 11 + 16, 12 + 1.5 * (11 + 4) + 16 + 6.5]
    assert [x[:, :, -1].unique().item() for x in records] == wanted


def test_the_work_of_links_padding_and_documents():
    documents = torch.arange(100).expand(2, -1) // 45
    settings = {"heads": 2, "block_size": 8, "lengths": [100, 70], "documents": documents}
    mask = gzattn.build_mask(torch.tensor([list(prose(100))] * 2), "lz", min_match=1, **settings)
    q = torch.randn(2, 2, 100, 4)
    with work.counting() as records:
        gzattn.attention(q, q, q, mask)
    wanted = mask.to_bias().isfinite().sum(3).float()
    wanted[1, :, 70:] = 0
    assert torch.equal(records[0], wanted)
