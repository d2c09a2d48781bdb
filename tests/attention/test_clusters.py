"""Clusters. Rounding can change the clusters and the choice, so those are tested apart."""

import functools
import math

import pytest
import torch
import torch.nn.functional as F
from accuracy import assert_same_bits, check_backend, make_case, run
from attention.cluster_checks import (
    ALL,
    LOCAL,
    RULE,
    UNION,
    check_kernel,
    clustering,
    members_of,
    problem_of,
)
from samples import prose

import gzattn
from gzattn import GzattnError
from gzattn.attention import api, work
from gzattn.attention.clusters import portable, reference, rule

pytestmark = pytest.mark.usefixtures("several_chunks")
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
    (
        {"length": 300, "block_size": 8, "dim": 130, "queries": 2, **LOCAL},
        RULE | {"open_blocks": 0},
    ),
    ({"length": 99, "block_size": 1, "dim": 5, **LOCAL}, RULE | {"cluster_span": 2}),
    ({"length": 99, "block_size": 8, **UNION}, RULE | {"cluster_span": 128}),
]


def by_hand(q, k, v, bias, members, size, open_blocks, open_share, whole):
    """The last query of one head, key by key."""
    q, window, span = q / len(q) ** 0.5, (len(k) - 1) // size * size, RULE["cluster_span"]
    while window and (bias[window - size : window] == 0).all():
        window -= size
    paged = window // span * span
    logits = {n: q @ k[n] for n in [*range(min(4, window)), *range(paged, window)]}
    logits |= {n: q @ k[n] + bias[n] for n in range(len(k)) if bias[n] > -math.inf}
    clusters = [keys[keys >= 4] for keys in members[:paged].view(-1, size)]
    distances = torch.zeros_like(k)
    for keys in clusters:
        distances[keys] = k[keys] - k[keys].mean(0)
    ranked, exact = [], sum(x.exp() for x in logits.values())
    for keys in clusters:
        if unseen := [n for n in keys.tolist() if n not in logits]:
            s, r = q @ k[keys].mean(0), (q * distances[keys].abs().amax(0)).norm()
            peak, summary = s + max(2 * r, math.log(size) + r / 2), s + min(r**2 / 16, 4)
            ranked.append((peak.exp(), summary.exp() * len(unseen), s, keys, unseen))
    least = open_share * (exact + sum(x[1] for x in ranked))
    terms, looked = [(logit.exp(), v[n]) for n, logit in logits.items()], []
    for place, (peak, weight, s, keys, unseen) in enumerate(sorted(ranked, key=lambda x: -x[0])):
        if place >= open_blocks and peak < least:
            terms.append((weight, v[keys].mean(0)))
            continue
        unit = distances[keys[0] // span * span :][:span].square().mean(0).sqrt()
        x, scaled = distances[keys] / unit, q * unit
        code = (8 * x / x.abs().amax(1, keepdim=True)).floor().clamp(-8, 7) + 0.5
        sizes = (x * x).sum(1, keepdim=True) / (x * code).sum(1, keepdim=True)
        noise = scaled.norm() * (x - sizes * code).square().mean().sqrt()
        step = scaled.abs().max() / 127
        rough = s + (sizes.half() * code) @ (scaled / step).round() * step
        for n, own in zip(keys.tolist(), rough, strict=True):
            weight, bound = own - min(noise**2 / 2, 2 * noise), own + 2 * noise
            looked += [(weight.exp(), bound.exp(), n, v[keys].mean(0))] * (n in unseen)
    least = open_share / 20 * sum(x[0] for x in terms + looked)
    for weight, bound, n, mean in looked:
        terms.append(((q @ k[n]).exp(), v[n]) if whole or bound >= least else (weight, mean))
    weights, values = map(torch.stack, zip(*terms, strict=True))
    return weights @ values / weights.sum()


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("settings", [UNION, LOCAL], ids=str)
def test_the_reference_is_the_definition(settings, learns):
    (q, k, v, _), mask = make_case(150, 8, torch.float64, block_size=8, **settings)
    q = q * torch.tensor([0.5, 1, 2, 40])[:, None, None]  # for both sides of each bend
    out = gzattn.attention(q.clone().requires_grad_(learns), k, v, mask, None, "reference", **RULE)
    members, bias = portable.members(problem_of((q, k, v), mask, RULE)), mask.to_bias()
    for head in range(4):
        for n in (3, 20, 50, 100, 150):
            row = (q[1, head, n - 1], k[1, head, :n], v[1, head, :n], bias[1, head, n - 1])
            wanted = by_hand(*row, members[1, head], 8, 2, 0.25, learns)
            torch.testing.assert_close(out[1, head, n - 1], wanted)


@pytest.mark.parametrize(("case", "options"), CASES, ids=str)
def test_plain_pytorch_and_its_gradients_match_the_reference(case, options):
    check_backend("sdpa", *make_case(**case), **options)


@pytest.mark.parametrize(("case", "options"), CASES, ids=str)
@pytest.mark.parametrize("whole", [False, True])
def test_the_kernel_with_its_own_clusters_and_choice(isa, case, options, whole):
    check_kernel(*make_case(**case), options, whole)


def test_narrow_types_and_values_of_their_own_width(isa, dtype):
    (q, k, v, _), mask = make_case(150, 40, dtype, kv_heads=2, block_size=8, **UNION)
    choice = check_kernel((q, k, v[..., :20]), mask, RULE)
    check_kernel((q, k, v[..., :20]), mask, RULE, whole=True)
    assert 0.1 < choice.read.sum() / choice.opened.sum() < 0.9


@pytest.mark.parametrize("backend", ALL)
def test_a_key_that_stands_out_is_read_however_far_above_its_summary(backend):
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **LOCAL)
    options = RULE | {"open_blocks": 100, "open_share": 1e-5}
    ours = gzattn.attention(q * 200, k, v, mask, backend=backend, **options)
    wanted = F.scaled_dot_product_attention(q * 200, k, v, is_causal=True)
    assert ((ours - wanted).abs().amax(3) > 1e-3).float().mean() < 0.02


@pytest.mark.parametrize(("factor", "offset"), [(1e-6, 0), (1e6, 0), (1, 300)])
def test_pages_suit_keys_of_any_size_and_offset(isa, factor, offset):
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **LOCAL)
    check_kernel((q / factor, k * factor + offset, v * factor), mask, RULE, tolerance=1e-3)


def test_the_kernel_cuts_as_the_definition_does(isa):
    tensors, mask = make_case(300, 24, kv_heads=2, block_size=8, **LOCAL)
    options = RULE | {"cluster_span": 64}
    ours = members_of(problem_of(tensors, mask, options))
    exact = portable.members(problem_of([x.double() for x in tensors], mask, options))
    found, wanted = (x.argsort()[:, :, 4:] // 8 for x in (ours, exact))
    assert (found == wanted).float().mean() > 0.97
    assert (ours.sort().values == torch.arange(256)).all()


@pytest.mark.parametrize("members", [members_of, portable.members])
def test_alike_keys_go_together(members):
    """Their kinds lie in a feature with a large mean. The other features are wider noise."""
    kinds, k = torch.randperm(64) % 4, torch.randn(1, 1, 128, 4) * 1.5
    k[0, 0, 64:, 0] = 1000 + kinds
    mask = gzattn.build_mask(prose(128), heads=1, block_size=16, **LOCAL)
    found = members(problem_of((k, k, k), mask, RULE | {"cluster_span": 64}))[0, 0, 64:]
    found = kinds[found - 64].view(4, 16)
    assert (found == found[:, :1]).all()


def test_a_span_far_above_the_length_takes_no_memory_and_is_dense(backend):
    (q, k, v, _), mask = make_case(300, 128, block_size=32, **LOCAL)
    tensors, dense = (q, k, v, q), gzattn.build_mask(prose(300), "dense", 1)
    ours = run(tensors, mask, backend=backend, **RULE | {"cluster_span": 2**26})
    torch.testing.assert_close(ours, run(tensors, dense))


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
    problem = problem_of(tensors, mask, RULE, cap=1.5, whole=True)
    ours = api.run(*tensors[:3], mask, None, "auto", True, clustering(RULE), 1.5)
    torch.testing.assert_close(ours, reference.define(problem, portable.members(problem))[:2])


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("settings", [UNION, LOCAL, {"method": "bigbird"}], ids=str)
def test_each_key_counts_once(backend, settings):
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **settings)
    dense = gzattn.attention(q, k, v, gzattn.build_mask(prose(200), "dense", 1))
    every = RULE | {"open_blocks": 10**6, "open_share": 0}
    ours = gzattn.attention(q, k, v, mask, backend=backend, **every)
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


def test_threads_share_the_backward_pass_of_one_key_head(set_threads):
    tensors, mask = make_case(400, 8, heads=2, kv_heads=1, block_size=8, **LOCAL)
    set_threads(1)
    wanted = run(tensors, mask, **RULE)
    set_threads(7)
    torch.testing.assert_close(results := run(tensors, mask, **RULE), wanted)
    assert_same_bits(run(tensors, mask, **RULE), results)


def test_a_tiny_share_is_dense_attention():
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
    with torch.no_grad():  # which reads single keys, in a compiled program too
        out = torch.compile(attend, fullgraph=True, backend="aot_eager")(*inputs)
        assert torch.equal(out, attend(*inputs)) and not torch.allclose(out, wanted[0], atol=1e-3)
    for backend in ALL:
        mapped = torch.vmap(attend)(*(x.detach()[None] for x in inputs), backend=backend)
        torch.testing.assert_close(mapped[0], attend(*(x.detach() for x in inputs), backend))
        pull = torch.func.vjp(functools.partial(attend, backend=backend), *inputs)[1]
        torch.testing.assert_close(pull(tensors[3]), wanted[1:])
        mapped = torch.vmap(attend)(*(x[None] for x in inputs), backend=backend)
        torch.testing.assert_close(torch.autograd.grad(mapped[0], inputs, tensors[3]), wanted[1:])


@pytest.mark.parametrize("backend", ALL)
def test_work(backend):
    (q, k, v, _), mask = make_case(100, 16, kv_heads=2, block_size=8, **LOCAL)
    k[:, :, :32] -= 100 * q[:, ::2, -1:].sign() + 100 * q[:, 1::2, -1:].sign()  # never opened
    blocks = {"summaries": True, "open_blocks": 2}
    with work.counting() as records:
        for options in ({}, {"open_blocks": 2}, blocks, blocks | {"cluster_span": 32}):
            gzattn.attention(q, k, v, mask, backend=backend, **options)
    gzattn.attention(q, k, v, mask, backend=backend)
    # The last query has 12 keys in its window and 11 blocks before it. A key with its value has 128
    # bytes, and two heads share it. A moment has 2 bytes a feature, and 8 more in each page.
    ranking = [11 * (32 * 10 + 64), 11 * (48 * 10 + 64), 2 * (48 * (4 * 2 + 8) + 64)]
    rest = [4 + 16, 4 + 16, 4 + 16 + 24]
    wanted = [12, *(12.5 + x / 128 + keys for x, keys in zip(ranking, rest, strict=True))]
    assert [x[:, :, -1].unique().item() for x in records] == wanted


def test_looking_counts_by_its_bytes():
    (q, k, v, _), mask = make_case(200, 16, block_size=8, **LOCAL)
    with work.counting() as records:
        for backend in ("native", "reference"):
            gzattn.attention(q, k, v, mask, backend=backend, **RULE)
        gzattn.attention(q, k, v, mask, backend="sdpa", **RULE)
    problem = problem_of((q, k, v), mask, RULE)
    opened, read = (x.sum(3) for x in reference.define(problem, portable.members(problem))[2])
    torch.testing.assert_close(records[1] - records[2], opened * 10 / 128 + read - opened)
    assert (records[0] != records[1]).float().mean() < 0.02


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
