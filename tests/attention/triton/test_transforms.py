"""The triton back end inside the operator. The cases are tiny, since the interpreter is slow."""

import pytest
import torch
from accuracy import assert_same_bits, make_case
from attention.test_operator import BACKWARD, DAMAGE, FORWARD, arguments, case, damaged
from attention.test_transforms import FUNCTIONAL, RECORDERS, bound, nested, results

import gzattn
from gzattn import GzattnError
from gzattn.attention import triton

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("untried"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("error::torch.jit.TracerWarning"),
]


@pytest.fixture
def tiny(device):
    tensors, mask = make_case(12, 16, heads=1, method="local", block_size=16, lengths=[12, 7])
    return tuple(x.to(device) for x in tensors[:3]), mask


@pytest.mark.parametrize("name", RECORDERS)
def test_a_recorded_call_serves_new_inputs_and_trains(name, tiny):
    torch.compiler.reset()
    example, mask = tiny
    attend, new = bound(mask, "triton"), [torch.randn_like(x) for x in example]
    assert_same_bits(results(RECORDERS[name](attend, example), new), results(attend, new))


@pytest.mark.parametrize("name", ["functionalize", "vmap", "vmap of grad"])
def test_torch_func(name, tiny):
    inputs, mask = tiny
    found, expected = (FUNCTIONAL[name](bound(mask, b))(*inputs) for b in ("triton", "reference"))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_tangent_is_never_dropped(tiny):
    inputs, mask = tiny
    with pytest.raises(GzattnError, match="forward-mode derivative"):
        nested(bound(mask, "triton"), *inputs)


@pytest.mark.parametrize(("name", "damage", "fault"), DAMAGE)
def test_damaged_lists_never_reach_a_kernel(name, damage, fault, device, monkeypatch):
    monkeypatch.setattr(triton, "_verdict", lambda *_: "")
    monkeypatch.setattr(triton, "_launcher", lambda: pytest.fail("a kernel was launched"))
    tensors, mask = case()
    q, k, v, grad = (x.to(device) for x in tensors)
    mask, stats = damaged(mask, name, damage), q.new_ones((*q.shape[:3], 2))
    rest = arguments(mask, "triton")
    for call in (
        lambda: FORWARD(q, k, v, *rest),
        lambda: BACKWARD(q, stats, grad, None, q, k, v, *rest),
        lambda: gzattn.attention(q, k, v, mask, backend="triton"),
    ):
        with pytest.raises(GzattnError, match=f"damaged.*{fault}"):
            call()
