"""The trial on first use, and where `auto` goes when it fails."""

import subprocess
import sys

import pytest
import torch
from accuracy import assert_same_bits, check, make_case, run
from attention.test_transforms import RECORDERS, bound
from torch.utils.checkpoint import checkpoint

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.attention import trial, triton
from gzattn.attention.triton import tiles

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    """As in a new process on a GPU."""
    monkeypatch.setattr(triton, "is_preferred", lambda q: True)
    caches = (triton._verdict, triton._installation)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def small(device):
    tensors, mask = make_case(20, 16, torch.float16, heads=1, method="local", block_size=16)
    return [x.to(device) for x in tensors], mask


@pytest.fixture
def trials(monkeypatch):
    names = []

    def failure(name, *rest, real=trial.failure):
        names.append(name.split()[1])
        return real(name, *rest)

    monkeypatch.setattr(trial, "failure", failure)
    return names


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_each_configuration_is_tried_once_and_unnoticed(small, trials):
    (q, k, v, grad), mask = small
    state = torch.get_rng_state()
    with torch.inference_mode():
        gzattn.attention(q[:, :, -1:], k, v, mask)
    inputs = [x.clone().requires_grad_() for x in (q, k, v)]
    out = checkpoint(gzattn.attention, *inputs, mask, use_reentrant=False)
    results = [out, *torch.autograd.grad(out, inputs, grad)]
    assert_same_bits(results, run(*small, backend="triton"))
    assert sorted(trials) == ["backward", "forward"]
    assert torch.equal(state, torch.get_rng_state())


def test_a_whole_graph_compiles_around_it(small, trials):
    (q, k, v, _), mask = small
    compiled = torch.compile(gzattn.attention, fullgraph=True, dynamic=True, backend="aot_eager")
    assert torch.equal(compiled(q, k, v, mask), gzattn.attention(q, k, v, mask, backend="triton"))
    assert trials == ["forward"]


def test_the_trials_run_beside_an_export(small, trials):
    (q, k, v, _), mask = small
    program = RECORDERS["export"](bound(mask), (q, k, v))
    assert trials == ["forward"]
    assert torch.equal(program(q, k, v), gzattn.attention(q, k, v, mask, backend="triton"))


def steps_down(tensors, mask, reason):
    with pytest.warns(GzattnWarning, match=f"{reason}.*steps down from the triton"):
        results = run(tensors, mask)
    with pytest.raises(GzattnError, match=f'{reason}.*pass backend="sdpa"$') as caught:
        run(tensors, mask, backend="triton")
    assert "\n" not in str(caught.value)
    return results


@pytest.mark.skipif(torch.cuda.is_available(), reason="only the interpreter gets bfloat16 wrong")
def test_kernels_that_are_really_wrong_are_caught():
    case = make_case(20, 16, torch.bfloat16, block_size=16)
    check(steps_down(*case, "failed its check .*the output has a relative error"), *case)


def test_one_wrong_gradient_is_caught(small, monkeypatch):
    real = triton._launcher().backward

    def backward(*arguments):
        grad_k, grad_v = real(*arguments)
        return grad_k, grad_v * 1.01

    monkeypatch.setattr(triton._launcher(), "backward", backward)
    check(steps_down(*small, "gradient of v has a relative error of 0.01"), *small)


def test_a_failure_to_compile(small, monkeypatch):
    def launch(*_, **__):
        raise RuntimeError("at 3:4:\n    some source\nout of resource: shared memory")

    monkeypatch.setattr(triton._launcher(), "start", launch)
    check(steps_down(*small, "failed to compile or run .*out of resource: shared memory"), *small)


def test_a_full_gpu_is_not_held_against_the_kernels(small, monkeypatch):
    def launch(*_, **__):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(triton._launcher(), "start", launch)
    with pytest.raises(torch.OutOfMemoryError):
        run(*small)
    assert triton._verdict.cache_info().currsize == 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="flex would then compile without Triton")
def test_without_triton(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    check(steps_down(*small, "needs triton: run `pip install"), *small)


def test_a_cpu_without_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(GzattnError, match="runs on CUDA, not on cpu"):
        run(*make_case(20), backend="triton")


@pytest.mark.parametrize(
    ("choice", "reason"),
    [
        ((70, torch.float16, 64), "sm75 or later, not sm70"),
        ((75, torch.bfloat16, 64), "does not take torch.bfloat16 on sm75"),
        ((80, torch.float64, 64), "does not take torch.float64"),
        ((75, torch.float16, 129), "up to 128 features"),
        ((90, torch.float32, 129), "up to 128 features"),
        ((90, torch.bfloat16, 257), "up to 256 features"),
    ],
)
def test_what_has_no_configuration_is_named(choice, reason):
    assert reason in tiles.configure(*choice, 128)


@pytest.mark.parametrize("architecture", [87, 89, 100, 120])
def test_other_architectures_get_the_tiles_that_need_least_memory(architecture):
    choice = (torch.bfloat16, 128, 128)
    assert tiles.configure(architecture, *choice) == tiles.configure(86, *choice)


def test_attention_on_a_cpu_does_not_load_triton():
    code = (
        "import sys, torch, gzattn; x = torch.ones(1, 1, 4, 8, requires_grad=True);"
        "gzattn.attention(x, x, x, gzattn.build_mask(b'abcd', 'local', 1)).sum().backward();"
        "sys.exit('triton' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
