"""The fp64 rule: our error is at most twice (gradients: three times) that of plain PyTorch."""

import os
from unittest import mock

import pytest
import torch
from samples import prose

import gzattn
from gzattn.attention import native

NAMES = ("out", "grad_q", "grad_k", "grad_v")


def needs(isa):
    """Every machine runs the plain build, so a kernel that is not built fails and does not skip."""
    lacking = isa != "plain" and isa not in native.instruction_sets()
    return pytest.mark.skipif(lacking, reason=f"this machine cannot run the {isa} build")


INSTRUCTION_SETS = [
    pytest.param(isa, marks=needs(isa))
    for isa in dict.fromkeys(
        [
            "avx512bf16",
            "avx512vnni",
            "avx512",
            "avx2",
            "neondot",
            "neon",
            "plain",
            *native.instruction_sets(),
        ]
    )
]

COMPILES_FLEX = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"),
    reason="PyTorch compiles FlexAttention for a CPU only if it has AVX2",
)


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


def rule(tensors, mask, **options):
    """A function that checks an output and, if there are more results, the three gradients."""
    exact = run([x.double() for x in tensors], mask, backend="reference", **options)
    plain = run(tensors, mask, backend="reference", **options)

    def apply(results, label=""):
        for name, ours, theirs, truth in zip(NAMES, results, plain, exact, strict=False):
            assert ours.dtype == theirs.dtype and ours.shape == theirs.shape, name
            factor = 2 if name == "out" else 3
            error, allowed = ((x.double() - truth).abs() for x in (ours, theirs))
            assert error.norm() <= factor * allowed.norm(), f"{label} {name}, in all"
            # PyTorch's worst element is a matter of luck, which differs between processors, so it
            # is granted one more rounding.
            rounding = truth.abs().max() * torch.finfo(ours.dtype).eps / 2
            assert error.max() <= factor * (allowed.max() + rounding), f"{label} {name}, at worst"

    return apply


def check(results, tensors, mask, **options):
    rule(tensors, mask, **options)(results)


def check_backend(backend, tensors, mask, **options):
    """Every build of the kernel by the rule; sdpa, whose arithmetic is not ours, in fp64."""
    if backend == "sdpa":
        wide = [x.double() for x in tensors]
        results = [run(wide, mask, backend=name, **options) for name in ("sdpa", "reference")]
        torch.testing.assert_close(*results, rtol=1e-11, atol=1e-12)
        return
    apply = rule(tensors, mask, **options)
    assert native.instruction_sets(), "the kernel is not built"
    # One reference serves all builds. The tests of the `isa` fixture show the others as skipped.
    for isa in native.instruction_sets():
        with mock.patch.dict(os.environ, GZATTN_ISA=isa):
            apply(run(tensors, mask, backend=backend, **options), isa)


def assert_same_bits(first, second):
    for name, a, b in zip(NAMES, first, second, strict=False):
        assert torch.equal(a, b), name


def random_bias(q, mask):
    """For each link head."""
    shape = (len(q), mask.layout.link_heads, q.shape[2], mask.to_links().shape[2])
    return 2 * torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(q.device)


def run_biased(tensors, mask, bias, **options):
    """As `run`, and then the gradient of the bias. The loss takes in the log-sum-exp too."""
    *inputs, grad = tensors
    *inputs, bias = (x.detach().requires_grad_() for x in (*inputs, bias))
    out, lse = gzattn.attention(*inputs, mask, link_bias=bias, return_lse=True, **options)
    seeds = (grad, grad[..., 0].to(lse.dtype))
    return [out.detach(), *torch.autograd.grad((out, lse), (*inputs, bias), seeds)]


def assert_bias_as_reference(backend, tensors, mask, bias):
    """In all, the error is at most three times that of plain PyTorch."""
    exact = run_biased([x.double() for x in tensors], mask, bias.double(), backend="reference")
    ours, plain = (run_biased(tensors, mask, bias, backend=x) for x in (backend, "reference"))
    for name, own, theirs, truth in zip((*NAMES, "grad_bias"), ours, plain, exact, strict=True):
        assert own.shape == truth.shape and own.dtype == theirs.dtype, name
        assert (own - truth).norm() <= 3 * (theirs - truth).norm(), name
