"""The trial of each kernel that FlexAttention compiles, with a stand-in for the compiler."""

import threading

import pytest
import torch
import torch.nn.functional as F
from accuracy import make_case, run
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.attention import api, flex
from gzattn.attention.call import Call


class Compiler:
    """Like PyTorch's, it makes one kernel for the first shape and one for all others."""

    def __init__(self):
        self.first, self.kernels, self.runs = None, set(), 0
        self.spoilt = None  # what becomes of the second kernel's output
        self.threads = set()  # on which gradients were asked for

    def __call__(self, call):
        self.first, self.runs = self.first or call.q.shape, self.runs + 1
        kernel = (call.q.shape == self.first, torch.get_default_dtype())
        if kernel not in self.kernels:
            self.kernels.add(kernel)
            flex._count_compilation()
        out = F.scaled_dot_product_attention(*call[:3], call.mask.bias(call.q.shape[2]))
        if out.requires_grad:
            out.register_hook(lambda _: self.threads.add(threading.current_thread()))
        return out if kernel == (True, torch.float32) or not self.spoilt else self.spoilt(out)


@pytest.fixture
def compiler(monkeypatch):
    """As in a new process on a GPU without Triton."""
    monkeypatch.setattr(flex, "attend", Compiler())
    monkeypatch.setattr(flex, "obstacle", lambda *_: "")
    monkeypatch.setattr(flex, "_probed", set())
    monkeypatch.setattr(flex, "_faults", {})
    monkeypatch.setattr(flex.Flex, "priority", lambda *_: 3)
    return flex.attend


def case(length):
    return make_case(length, 16, method="local", block_size=8, lengths=[length, 9])


def fails_to_compile(out):
    raise RuntimeError("out of resource: shared memory")


def has_a_wrong_gradient(out):
    return out + (out - out.detach()) / 50


@pytest.mark.parametrize(
    ("spoilt", "reason"),
    [
        (fails_to_compile, "failed to compile or run .*shared memory"),
        (lambda out: out * 1.02, "the output has a relative error of 0.02"),
        (has_a_wrong_gradient, "gradient of q has a relative error of 0.02"),
    ],
)
def test_the_kernel_of_a_recompile_is_tried_too(compiler, spoilt, reason):
    compiler.spoilt = spoilt
    run(*case(30), backend="flex")
    for length in (40, 50):  # the last would get the same kernel, without compiling
        with pytest.warns(GzattnWarning, match=f"{reason}.*steps down from the flex"):
            torch.testing.assert_close(run(*case(length)), run(*case(length), backend="reference"))
        with pytest.raises(GzattnError, match=reason):
            run(*case(length), backend="flex")


def test_a_trial_that_ran_out_of_memory_is_made_again(compiler):
    def full(out):
        raise torch.OutOfMemoryError

    run(*case(30))
    compiler.spoilt = full
    with pytest.raises(torch.OutOfMemoryError):
        run(*case(40))
    compiler.spoilt = lambda out: out * 1.02
    with pytest.raises(GzattnError, match="relative error"):
        run(*case(40), backend="flex")


def test_a_kernel_that_global_state_brings_about_is_tried(compiler):
    compiler.spoilt, arguments = lambda out: out * 1.02, case(30)
    run(*arguments)
    torch.set_default_dtype(torch.float64)
    try:
        with pytest.raises(GzattnError, match="the output has a relative error"):
            run(*arguments)
    finally:
        torch.set_default_dtype(torch.float32)


def test_known_inputs_cost_no_further_run(compiler):
    arguments, state = case(30), torch.get_rng_state()
    for _ in range(3):
        run(*arguments)
    assert compiler.runs == 1 + 3 and torch.equal(state, torch.get_rng_state())


SELECTIVE = {
    "context_fn": lambda: create_selective_checkpoint_contexts([torch.ops.aten.mm.default])
}


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
@pytest.mark.parametrize(("reentrant", "options"), [(True, {}), (False, {}), (False, SELECTIVE)])
def test_under_checkpointing_it_waits_for_no_other_thread(compiler, reentrant, options):
    """A GPU has one thread for autograd. A reentrant checkpoint runs the trial on that one."""
    tensors, mask = case(30)
    inputs = [x.clone().requires_grad_() for x in tensors[:3]]
    out = checkpoint(gzattn.attention, *inputs, mask, use_reentrant=reentrant, **options)
    out.backward(tensors[3])
    assert compiler.threads == {threading.current_thread()}
    expected = run(tensors, mask, backend="reference")
    torch.testing.assert_close([out, *(x.grad for x in inputs)], expected)


def test_too_many_sequences_for_a_grid_go_to_no_kernel_of_pytorchs():
    mask = gzattn.build_mask(bytes(32), "dense", 1, block_size=32).layout
    with torch._subclasses.FakeTensorMode():
        few, many = (torch.empty(n, 1, 32, 16, device="cuda") for n in (2**16 - 1, 2**16))
    assert not flex.obstacle(few, few, few, mask)
    assert "up to 65,535 sequences" in flex.obstacle(many, many, many, mask)
    dense = [api.BACKENDS["sdpa"].is_eager(Call(x, x, x, mask, 1.0)) for x in (few, many)]
    assert dense == [True, False]
