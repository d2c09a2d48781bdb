"""A bias for each link, in place of its prior."""

import pytest
import torch
import torch.nn.functional as F
from accuracy import COMPILES_FLEX, assert_bias_as_reference, make_case, random_bias, run_biased

import gzattn

LZ = {"method": "lz", "min_match": 1, "links": 3, "block_size": 16, "dim": 16}
PACKED = torch.tensor([[0] * 37 + [1] + [2] * 52, [0] * 70 + [1] * 20])
CASES = {
    "two link heads": {"length": 150, "heads": 8, "kv_heads": 2},
    "ragged": {"length": 90, "lengths": [41, 90]},
    "packed": {"length": 90, "documents": PACKED},
    "union": {"length": 90, "split_heads": False, "sinks": 1},
    "fewer queries": {"length": 120, "queries": 37, "heads": 8},
    "decoding": {"length": 400, "queries": 2, "split_heads": False, "window": 15},
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_results_and_gradients(case, shared, backend):
    tensors, mask = make_case(**LZ | CASES[case])
    bias = random_bias(tensors[0], mask)
    assert_bias_as_reference(backend, tensors, mask, bias[:, :1] if shared else bias)


def test_the_reference_is_sdpa_with_the_bias_written_out():
    (q, k, v, _), mask = make_case(40, heads=8, **LZ)
    bias, dense = random_bias(q, mask), mask.to_bias()
    for row, position, slot in (mask.to_links() >= 0).nonzero().tolist():
        dense[row, -2:, position, mask.to_links()[row, position, slot]] = bias[
            row, :, position, slot
        ]
    out = gzattn.attention(q, k, v, mask, backend="reference", link_bias=bias)
    torch.testing.assert_close(out, F.scaled_dot_product_attention(q, k, v, dense))


def test_the_priors_as_a_bias_change_no_bit(backend):
    (q, k, v, _), mask = make_case(90, **LZ)
    priors = mask.layout.priors[:, None, :, 1:]
    out = gzattn.attention(q, k, v, mask, backend=backend, link_bias=priors)
    assert torch.equal(out, gzattn.attention(q, k, v, mask, backend=backend))


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
def test_unused_slots_may_hold_anything(backend):
    tensors, mask = make_case(90, lengths=[41, 90], split_heads=False, **LZ)
    bias, unused = random_bias(tensors[0], mask), mask.layout.priors[:, None, :, 1:].isinf()
    expected = run_biased(tensors, mask, bias, backend=backend)
    results = run_biased(tensors, mask, bias.masked_fill(unused, torch.nan), backend=backend)
    assert all(map(torch.equal, results, expected))
    assert expected[4].any() and not (expected[4] * unused).any()


def test_without_its_links_a_query_sees_itself(backend):
    mask = gzattn.build_mask(b"abab" + b"a" * 20, "lz", 2, min_match=1)
    q, k, v = torch.randn(3, 1, 2, 24, 8)
    bias = torch.full((1, 1, 24, 8), -torch.inf)
    out = gzattn.attention(q, k, v, mask, backend=backend, link_bias=bias)
    assert out.isfinite().all()
    torch.testing.assert_close(out[:, 1, :4], v[:, 1, :4])


def test_one_sequence_and_one_head_serve_all(backend):
    tensors, _ = make_case(60, dim=16)
    mask = gzattn.build_mask(b"abcab" * 12, "lz", 1, block_size=8, links=3)
    assert_bias_as_reference(backend, tensors, mask, torch.randn(1, 4, 60, 3))


@pytest.mark.filterwarnings("ignore:rows of unequal length")
def test_a_single_query_takes_its_bias_to_the_end_of_its_row():
    (q, k, v, _), mask = make_case(90, lengths=[41, 90], **LZ)
    bias = random_bias(q, mask)
    whole = gzattn.attention(q, k, v, mask, link_bias=bias)
    q, bias, whole = (x[[0, 1], :, [40, 89]][:, :, None] for x in (q, bias, whole))
    torch.testing.assert_close(gzattn.attention(q, k, v, mask, link_bias=bias), whole)


def test_transforms():
    (q, k, v, grad), mask = make_case(40, heads=8, **LZ)
    bias = random_bias(q, mask)[:, :1].requires_grad_()

    class Loss(torch.nn.Module):
        def forward(self, bias, mask):
            return (gzattn.attention(q, k, v, mask, link_bias=bias) * grad).sum()

    expected = torch.autograd.grad(Loss()(bias, mask), bias)[0]
    compiled = torch.compile(Loss(), backend="aot_eager", fullgraph=True)
    for program in (compiled, torch.export.export(Loss(), (bias, mask)).module()):
        assert torch.equal(torch.autograd.grad(program(bias, mask), bias)[0], expected)
    mapped = torch.vmap(torch.func.grad(Loss()), (0, None))(torch.stack([-bias, bias]), mask)
    torch.testing.assert_close(mapped[1], expected)


@pytest.mark.slow
@COMPILES_FLEX
def test_flex():
    (q, k, v, _), mask = make_case(256, method="lz")
    options = {"link_bias": random_bias(q, mask).requires_grad_()}
    out = gzattn.attention(q, k, v, mask, backend="flex", **options)
    results = (out, gzattn.attention(q, k, v, mask, **options))
    torch.testing.assert_close(*results)
    grads = [torch.autograd.grad(x.mean(), options["link_bias"]) for x in results]
    torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "bias", "options", "message"),
    [
        ("lz", torch.zeros(2, 1, 20, 4), {}, r"here \[2, 1 or 1, 20, 8\]"),
        ("lz", torch.zeros(2, 4, 20, 8), {}, "1 or link heads"),
        ("lz", torch.zeros(2, 20, 8), {}, "1 or link heads"),
        ("lz", torch.zeros(2, 1, 20, 8).long(), {}, "floats, not torch.int64"),
        ("lz", torch.zeros(2, 1, 20, 8, device="meta"), {}, "device of q"),
        ("lz", torch.zeros(2, 1, 20, 8), {"summaries": True}, "does not go with summaries"),
        ("local", torch.zeros(2, 1, 20, 8), {}, "needs a mask with link heads"),
    ],
)
def test_refusals(method, bias, options, message):
    (q, k, v, _), mask = make_case(20, method=method)
    with pytest.raises(gzattn.GzattnError, match=message):
        gzattn.attention(q, k, v, mask, link_bias=bias, **options)
