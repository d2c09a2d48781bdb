"""Shared masks, values of another width, and the log-sum-exp."""

import pytest
import torch
from accuracy import COMPILES_FLEX, assert_same_bits, check_backend, make_case, run
from samples import prose

import gzattn

BACKENDS = pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])


@BACKENDS
@pytest.mark.parametrize("method", ["gzip-topk", "lz"])
@pytest.mark.parametrize(("batch", "heads"), [(1, 4), (2, 1), (1, 1)])
@pytest.mark.parametrize("queries", [1, 100])
def test_a_mask_of_one_sequence_or_head_serves_all(queries, batch, heads, method, backend):
    tensors, _ = make_case(100, 8, kv_heads=2, queries=queries)
    texts = [prose(100), prose(100, 700)][:batch]
    options = {"method": method, "block_size": 16, "top_k": 1, "split_heads": heads > 1}
    lengths = [100 if queries == 1 else 90, 100][:batch]
    shared = gzattn.build_mask(texts, heads=heads, lengths=lengths, **options)
    copies = 2 // batch
    full = gzattn.build_mask(texts * copies, heads=4, lengths=lengths * copies, **options)
    assert_same_bits(*(run(tensors, mask, backend=backend) for mask in (shared, full)))


@pytest.mark.parametrize("method", ["gzip", "lz"])
@pytest.mark.parametrize("width", [1, 20, 72])
@pytest.mark.parametrize("queries", [2, 150])
def test_values_of_another_width(queries, width, method, backend):
    options = {"method": method, "block_size": 16, "lengths": [150, 149], "queries": queries}
    (q, k, _, _), mask = make_case(150, 32, kv_heads=2, **options)
    tensors = [q, k, torch.randn(2, 2, 150, width), torch.randn(2, 4, queries, width)]
    check_backend(backend, tensors, mask)


@COMPILES_FLEX
@pytest.mark.slow
def test_flex_takes_a_shared_mask_and_other_values():
    (q, k, _, _), _ = make_case(200, 32)
    v, mask = torch.randn(2, 4, 200, 16), gzattn.build_mask(prose(200), "local", 1, block_size=32)
    found, expected = (gzattn.attention(q, k, v, mask, backend=b) for b in ("flex", "reference"))
    torch.testing.assert_close(found, expected)
    with pytest.raises(gzattn.GzattnError, match=r"log-sum-exp.*sdpa"):
        gzattn.attention(q, k, v, mask, backend="flex", return_lse=True)


@BACKENDS
@pytest.mark.parametrize("method", ["dense", "gzip-topk", "lz"])
@pytest.mark.parametrize("queries", [1, 3, 40, 100])
@pytest.mark.parametrize("scale", [0.3, -0.2])
def test_merging_with_other_keys_gives_one_softmax_over_all(scale, queries, method, backend):
    options = {"method": method, "block_size": 16, "top_k": 1, "lengths": [100, 70]}
    if queries == 1:  # which would stand at each row's own end
        del options["lengths"]
    (q, k, v, grad), mask = make_case(100, 8, kv_heads=2, queries=queries, **options)
    inputs = [x.requires_grad_() for x in (q, k, v, *torch.randn(2, 2, 4, 9, 8))]
    other_scores, other_values = q @ inputs[3].mT * scale, inputs[4]

    out, lse = gzattn.attention(q, k, v, mask, scale, backend, return_lse=True)
    total = torch.logaddexp(lse, other_scores.logsumexp(3))[..., None]
    merged = (lse[..., None] - total).exp() * out + (other_scores - total).exp() @ other_values

    k, v = (x.repeat_interleave(2, 1) for x in (k, v))
    padding = (torch.arange(100) >= torch.tensor(mask.lengths)[:, None])[:, None, -queries:, None]
    scores = (q @ k.mT * scale + mask.to_bias()[:, :, -queries:]).masked_fill(padding, -torch.inf)
    expected = torch.cat([scores, other_scores], 3).softmax(3) @ torch.cat([v, other_values], 2)
    torch.testing.assert_close(lse, scores.logsumexp(3))
    both = (
        [x, *torch.autograd.grad(x, inputs, grad, retain_graph=True)] for x in (merged, expected)
    )
    torch.testing.assert_close(*both, rtol=1e-4, atol=1e-5)


@BACKENDS
def test_the_sums_are_float32_and_padding_passes_no_gradient(dtype, backend):
    (q, k, v, _), mask = make_case(70, 8, dtype, method="lz", block_size=16, lengths=[70, 41])
    inputs = [x.requires_grad_() for x in (q, k)]
    out, lse = gzattn.attention(q, k, v, mask, backend=backend, return_lse=True)
    assert (out.dtype, lse.dtype, lse.shape) == (dtype, torch.float32, (2, 4, 70))
    # Merging two results of -inf sends NaN back.
    grads = torch.autograd.grad(lse, inputs, torch.where(lse.isinf(), torch.nan, 1.0))
    assert all(x.isfinite().all() and x[0].any() and not x[1, :, 41:].any() for x in grads)
