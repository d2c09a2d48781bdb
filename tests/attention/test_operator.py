"""The operators on their own, as a traced or exported program calls them."""

from dataclasses import replace

import pytest
import torch
from accuracy import assert_same_bits, make_case, run
from torch.utils import _pytree as pytree

import gzattn
from gzattn import GzattnError
from gzattn.attention import api, operator
from gzattn.masks.layout import TENSORS

FORWARD, BACKWARD = torch.ops.gzattn.attention.default, torch.ops.gzattn.attention_backward.default


def arguments(mask, backend, scale=0.0, lse=False, summaries=False, open_blocks=0):
    """Those that follow q, k and v."""
    options = (backend, scale, lse, 0.0, False, summaries, open_blocks, 0, 0.0, False)
    return None, *mask.layout.tensors, *mask.layout.numbers, *options


def case(**options):
    options = {"kv_heads": 2, "method": "lz", "block_size": 16, "lengths": [70, 50]} | options
    return make_case(70, 8, **options)


@pytest.mark.parametrize(("lse", "width"), [(False, 8), (True, 5)])
@pytest.mark.slow
def test_both_pass_pytorchs_own_checks(lse, width, backend):
    (q, k, v, grad), mask = case()
    v, grad = v[..., :width].clone(), grad[..., :width]
    rest = arguments(mask, backend, 0.2, lse)
    out, sums, stats = FORWARD(q, k, v, *rest)
    given = (out, stats, grad, torch.randn_like(sums) if lse else None)
    reports = [torch.library.opcheck(BACKWARD, (*given, q, k, v, *rest))]
    inputs = (x.requires_grad_() for x in (q, k, v))
    reports.append(torch.library.opcheck(FORWARD, (*inputs, *rest)))
    assert [set(report.values()) for report in reports] == [{"SUCCESS"}] * 2


@pytest.mark.slow
def test_they_pass_them_with_skipped_blocks_too(backend):
    (q, k, v, _), mask = case()
    rest = arguments(mask, backend, 0.2, lse=True, summaries=True, open_blocks=1)
    report = torch.library.opcheck(FORWARD, (*(x.requires_grad_() for x in (q, k, v)), *rest))
    assert set(report.values()) == {"SUCCESS"}


def put(index, value):
    return lambda x: x.view(-1).index_fill(0, torch.tensor(index), value).view_as(x)


DAMAGE = [
    ("offsets", put(2, 10**6), "offsets are disordered"),
    ("offsets", put(2, -1), "offsets are disordered"),
    ("offsets", lambda x: x[:-1], "tensors do not fit"),
    ("indices", put(0, 3), "end with its own block"),
    ("indices", put(1, 10**6), "does not ascend"),
    ("indices", put(1, -1), "does not ascend"),
    ("indices", lambda x: x[:-1], "offsets are disordered"),
    ("indices", torch.Tensor.long, "tensors do not fit"),
    ("head_group", put(0, 2), "head has no group"),
    ("head_group", put(0, -1), "head has no group"),
    ("lengths", put(0, 71), "sequence is too long"),
    ("lengths", put(0, -1), "sequence is too long"),
    ("starts", put(5, 80), "do not cover the keys"),
    ("starts", put(0, -16), "do not cover the keys"),
    ("starts", put(1, 17), "block is too long"),
    ("starts", lambda x: x - (x > 0) * (x < 70) * 1, "earlier block is not whole"),
    ("starts", lambda x: x.T.contiguous().T, "tensors do not fit"),
    ("links", put(0, 1), "link points outside"),
    ("links", put(0, -1), "link points outside"),
    ("links", lambda x: x[:, 1:].contiguous(), "tensors do not fit"),
    ("priors", torch.Tensor.bfloat16, "tensors do not fit"),
]


def damaged(mask, name, damage):
    leaves, spec = pytree.tree_flatten(mask)
    leaves[TENSORS.index(name)] = damage(leaves[TENSORS.index(name)])
    return pytree.tree_unflatten(leaves, spec)


@pytest.mark.parametrize(("name", "damage", "fault"), DAMAGE)
def test_damaged_lists_are_refused(name, damage, fault, backend):
    (q, k, v, grad), mask = case()
    out, _, stats = FORWARD(q, k, v, *arguments(mask, backend))
    mask = damaged(mask, name, damage)
    for call in (
        lambda: FORWARD(q, k, v, *arguments(mask, backend)),
        lambda: BACKWARD(out, stats, grad, None, q, k, v, *arguments(mask, backend)),
        lambda: gzattn.attention(q, k, v, mask, backend=backend),
        lambda: gzattn.attention(q, k, v, mask, backend="reference"),
        lambda: gzattn.attention(q, k, v, mask, backend="flex"),
    ):
        with pytest.raises(GzattnError, match=f"damaged.*{fault}.*build it again"):
            call()


def test_results_of_other_inputs_are_refused(backend):
    (q, k, v, grad), mask = case()
    rest = arguments(mask, backend)
    out, _, stats = FORWARD(q, k, v, *rest)
    with pytest.raises(GzattnError, match="of other inputs"):
        BACKWARD(out, stats, grad[:, :, 1:], None, q, k, v, *rest)


def test_a_mask_without_values_never_gives_an_empty_result():
    (q, k, v, _), mask = case()
    with pytest.raises(GzattnError, match="meta device"):
        FORWARD(q, k, v, *arguments(mask.to("meta"), "native"))


@pytest.mark.parametrize("name", ["attention", "attention_backward"])
def test_no_operator_is_replayed_by_a_cuda_graph(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.gzattn, name).default.tags


def test_a_plain_call_skips_the_operators():
    with torch.profiler.profile() as profile:
        run(*case())
    names = {event.name for event in profile.events()}
    assert "_Direct" in names and not any(name.startswith("gzattn::") for name in names)


def test_zeros_without_memory_and_lazy_negations(backend):
    (q, k, v, grad), mask = case()
    out = gzattn.attention(q.requires_grad_(), k, v, mask, backend=backend)
    assert not torch.autograd.grad(out.sgn().sum(), q)[0].any()
    lazy = [q, k, torch._neg_view(v), torch._neg_view(grad)]
    assert_same_bits(*(run(x, mask, backend=backend) for x in (lazy, [q, k, -v, -grad])))


def test_a_batch_of_gradients(backend):
    (q, k, v, grad), mask = case()
    out = gzattn.attention(q.requires_grad_(), k, v, mask, backend=backend)
    (found,) = torch.autograd.grad(out, q, torch.stack([grad, -grad]), is_grads_batched=True)
    expected = run([q, k, v, grad], mask, backend=backend)[1]
    torch.testing.assert_close(found, torch.stack([expected, -expected]))


def test_inputs_are_checked_when_the_compiler_gives_up_halfway(monkeypatch):
    """As it does after a graph break, once it has reached its limit of recompilations."""
    (q, k, v, _), mask = case()
    monkeypatch.setattr(operator, "attend", torch.compiler.disable(operator.attend))
    longer = [torch.cat([x, x], 2) for x in (q, k, v)]
    with pytest.raises(GzattnError, match="the mask has length 70"):
        torch.compile(api.attention, backend="eager")(*longer, mask)


def test_a_mask_for_decoding_is_refused_for_more_queries(backend):
    (q, k, v, _), mask = case()
    last = {name: getattr(mask.layout, name)[:, -1:].contiguous() for name in ("links", "priors")}
    with pytest.raises(GzattnError, match="some queries have no links"):
        gzattn.attention(q, k, v, gzattn.Mask(replace(mask.layout, **last)), backend=backend)
