"""Outputs and all three gradients, by the fp64 rule."""

import pytest
import torch
import torch.nn.functional as F
from accuracy import assert_same_bits, check, check_backend, make_case, run
from samples import MASK_METHODS

import gzattn


def test_the_reference_is_sdpa_under_the_written_out_mask():
    (q, k, v, _), mask = make_case(100, 16, torch.float64, block_size=16)
    blocks = mask.to_blocks().repeat_interleave(16, 2).repeat_interleave(16, 3)
    expected = F.scaled_dot_product_attention(q, k, v, blocks[:, :, :100, :100].tril())
    torch.testing.assert_close(gzattn.attention(q, k, v, mask, backend="reference"), expected)


def test_the_rule_catches_an_error_in_the_sixth_digit():
    tensors, mask = make_case(129)
    with pytest.raises(AssertionError, match="out"):
        check([run(tensors, mask)[0] * (1 + 5e-6)], tensors, mask)


@pytest.mark.parametrize("length", [1, 127, 128, 129, 1025])
def test_lengths(length, dtype):
    tensors, mask = make_case(length, dtype=dtype, heads=2)
    check_backend("native", tensors, mask)


@pytest.mark.parametrize("dim", [8, 16, 24, 32, 33, 48, 80, 96, 128, 256])
def test_head_dimensions(dim, dtype):
    tensors, mask = make_case(200, dim, dtype, block_size=32)
    check_backend("native", tensors, mask)


@pytest.mark.parametrize("block_size", [1, 7, 16, 32, 48, 64, 100, 128, 256])
def test_block_sizes(block_size):
    tensors, mask = make_case(block_size * 4 + 61, 32, block_size=block_size)
    check_backend("native", tensors, mask)


@pytest.mark.parametrize("length", [127, 128, 129, 513])
def test_gathered_sdpa(length, dtype):
    tensors, mask = make_case(length, dtype=dtype, heads=2, block_size=32)
    check(run(tensors, mask, backend="sdpa"), tensors, mask)


@pytest.mark.parametrize("method", MASK_METHODS)
def test_methods(method, backend):
    tensors, mask = make_case(330, 32, method=method, block_size=16, top_k=3, sinks=1)
    check_backend(backend, tensors, mask)


def test_a_pattern_of_ones_own(backend):
    tensors, _ = make_case(200, 32)
    blocks = (torch.rand(2, 4, 13, 13) < 0.3).tril() | torch.eye(13, dtype=torch.bool)
    mask = gzattn.Mask.from_blocks(blocks, length=200, block_size=16)
    check_backend(backend, tensors, mask)


@pytest.mark.parametrize("size", [30, 1e3, 1e8])
def test_very_large_logits(size):
    (q, k, v, grad), mask = make_case(300, block_size=64)
    tensors = [q * size, k * size, v, grad]
    check_backend("native", tensors, mask)


@pytest.mark.parametrize("scale", [0.3, 1, 0.0, -0.5])
def test_scales(scale, backend):
    tensors, mask = make_case(200, 32, block_size=32)
    check_backend(backend, tensors, mask, scale=scale)


LAYOUTS = {
    "heads inside positions": lambda x: x.transpose(1, 2).contiguous().transpose(1, 2),
    "transposed": lambda x: x.mT.contiguous().mT,
    "sliced": lambda x: F.pad(x, (3, 2, 1, 4, 1, 1))[:, 1:-1, 1:-4, 3:-2],
    "every other feature": lambda x: x.repeat_interleave(2, 3)[..., ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_changes_no_bit(layout, dtype, isa):
    tensors, mask = make_case(200, dtype=dtype, block_size=32)
    assert_same_bits(run(list(map(LAYOUTS[layout], tensors)), mask), run(tensors, mask))


@pytest.mark.parametrize("axis", range(4))
def test_broadcast_inputs_and_gradients(axis, backend):
    (q, k, v, grad), mask = make_case(200, 32, block_size=32)
    q, grad = (x.narrow(axis, 0, 1).expand_as(x) for x in (q, grad))
    check_backend(backend, [q, k, v, grad], mask)


@pytest.mark.parametrize("narrow", [torch.bfloat16, torch.float16], ids=str)
def test_every_narrow_value_passes_through(narrow, isa):
    """With one key the output is its value: subnormals, infinities and NaN included."""
    v = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(narrow).view(1, 512, 1, 128)
    if narrow == torch.bfloat16:  # its subnormals are also fp32's, which the kernel may flush
        v = v.masked_fill(v.abs() < torch.finfo(narrow).tiny, 0)
    zeros = torch.zeros_like(v)
    out = gzattn.attention(zeros, zeros, v, gzattn.build_mask(b"a", "local", 512))
    torch.testing.assert_close(out, v, rtol=0, atol=0, equal_nan=True)


def test_nan_in_a_key_reaches_exactly_the_queries_that_see_it(isa):
    (q, k, v, _), mask = make_case(100, method="local", block_size=16)
    k[:, :, 20] = torch.nan
    spoilt = gzattn.attention(q, k, v, mask).isnan().any(3)
    assert spoilt[:, :, 20:48].all() and spoilt.sum() == spoilt[:, :, 20:48].numel()


def test_with_a_shared_offset_the_error_is_that_of_sdpa(dtype):
    """Both subtract grad . out, which has been rounded, where plain PyTorch sums anew."""
    (q, k, v, grad), mask = make_case(300, dtype=dtype, block_size=32)
    tensors = [q, k + 10, v + 10, grad]
    exact = run([x.double() for x in tensors], mask, backend="reference")
    inputs = [x.clone().requires_grad_() for x in tensors[:3]]
    out = F.scaled_dot_product_attention(*inputs, mask.to_bias().to(dtype))
    results = run(tensors, mask), [out, *torch.autograd.grad(out, inputs, grad)]
    for ours, theirs, truth in zip(*results, exact, strict=True):
        assert (ours - truth).norm() <= 2 * (theirs - truth).norm()
