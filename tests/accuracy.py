"""The fp64 rule: our error is at most twice (gradients: three times) that of plain PyTorch."""

import torch

import gzattn
from samples import prose

NAMES = ("out", "grad_q", "grad_k", "grad_v")


def make_case(length, dim=64, dtype=torch.float32, heads=4, kv_heads=None, queries=None, **options):
    """q, k, v and an output gradient, and a mask for a batch of two different texts."""
    generator = torch.Generator().manual_seed(length * 1000 + dim)
    texts = [prose(length, start) for start in (0, 5000)]
    mask = gzattn.build_mask(texts, **{"method": "gzip", "heads": heads} | options)
    like_q, like_k = (2, heads, queries or length, dim), (2, kv_heads or heads, length, dim)
    shapes = (like_q, like_k, like_k, like_q)
    return [torch.randn(shape, generator=generator).to(dtype) for shape in shapes], mask


def run(tensors, mask, **options):
    """The output and the three gradients."""
    *inputs, grad = tensors
    inputs = [x.detach().requires_grad_() for x in inputs]
    out = gzattn.attention(*inputs, mask, **options)
    return [out.detach(), *torch.autograd.grad(out, inputs, grad)]


def check(results, tensors, mask, **options):
    """`results` are the output and, if there are more, the three gradients."""
    exact = run([x.double() for x in tensors], mask, backend="reference", **options)
    plain = run(tensors, mask, backend="reference", **options)
    for name, ours, theirs, truth in zip(NAMES, results, plain, exact, strict=False):
        assert ours.dtype == theirs.dtype and ours.shape == theirs.shape, name
        error, allowed = ((x.double() - truth).abs().max().item() for x in (ours, theirs))
        factor = 2 if name == "out" else 3
        assert error <= factor * allowed, f"{name}: {error:.3g} against PyTorch's {allowed:.3g}"


def assert_same_bits(first, second):
    for name, a, b in zip(NAMES, first, second, strict=False):
        assert torch.equal(a, b), name
