"""Under each of PyTorch's transforms: the right value for new inputs, or an error with a remedy."""

import io

import pytest
import torch
from accuracy import assert_same_bits, make_case, run
from samples import prose
from torch.autograd import forward_ad
from torch.func import functionalize, grad, jacrev, jvp, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

import gzattn
from gzattn import GzattnError, GzattnWarning

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch.jit's


class Call(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def whole(function, example=None):
    return torch.compile(function, fullgraph=True, backend="aot_eager")


RECORDERS = {
    "trace": torch.jit.trace,
    "make_fx": lambda function, example: make_fx(function)(*example),
    "pre-dispatch": lambda function, example: make_fx(function, pre_dispatch=True)(*example),
    "export": lambda function, example: torch.export.export(Call(function), example).module(),
    "strict": lambda f, example: torch.export.export(Call(f), example, strict=True).module(),
    "fullgraph": whole,
}


@pytest.fixture(params=RECORDERS)
def record(request):
    return RECORDERS[request.param]


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def case(length=70, dim=8, **options):
    options = {"method": "lz", "block_size": 16, "lengths": [length, length - 9]} | options
    (q, k, v, _), mask = make_case(length, dim, kv_heads=2, **options)
    return (q, k, v), mask


def bound(mask, backend="auto"):
    return lambda q, k, v: gzattn.attention(q, k, v, mask, backend=backend)


def squared(attend):
    return lambda *inputs: attend(*inputs).square().sum()


def results(attend, inputs, *more):
    inputs = [x.detach().requires_grad_() for x in inputs]
    out = attend(*inputs, *more)
    return [out, *torch.autograd.grad(out.square().sum(), inputs)]


@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.slow
def test_a_recorded_call_serves_new_inputs_and_trains(record, backend):
    example, mask = case()
    attend, new = bound(mask, backend), [torch.randn_like(x) for x in example]
    assert_same_bits(results(record(attend, example), new), results(attend, new))


@pytest.mark.parametrize("backend", ["flex", "reference"])
def test_back_ends_that_cannot_be_recorded_say_so(record, backend):
    example, mask = case(method="local")
    with pytest.raises(GzattnError, match=f'record the {backend} back end: pass backend="sdpa"'):
        record(bound(mask, backend), example)(*example)


@pytest.mark.parametrize("method", ["dense", "lz"])
def test_a_trace_keeps_no_shape_and_no_scale(method, backend):
    example, mask = case(method=method)
    traced = torch.jit.trace(bound(mask, backend), example)
    for new, _ in (case(dim=24), case(queries=3)):
        torch.testing.assert_close(traced(*new), bound(mask, "reference")(*new))
    with pytest.raises(RuntimeError, match="GzattnError: the mask has length 70"):
        traced(*case(80)[0])  # as many blocks


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_compiled_call_names_mistakes(fullgraph):
    inputs, mask = case()
    for arguments, message in (
        ((*case(80)[0], mask), "the mask has length 70"),
        ((*inputs, mask, None, "fast"), "unknown backend"),
        ((inputs[0][0], *inputs[1:], mask), "q must be"),
    ):
        torch.compiler.reset()
        with pytest.raises(GzattnError, match=message):
            torch.compile(gzattn.attention, fullgraph=fullgraph, backend="aot_eager")(*arguments)


def test_stepping_down_does_not_break_the_graph():
    inputs, mask = case()
    inputs = [x.double() for x in inputs]
    with pytest.warns(GzattnWarning, match="float64"):
        torch.testing.assert_close(whole(bound(mask))(*inputs), bound(mask, "reference")(*inputs))


@pytest.mark.parametrize(
    ("backend", "settings"),
    [("native", {"window_tokens": 20, "kv_heads": 2}), ("sdpa", {}), ("reference", {})],
    ids=str,
)
@pytest.mark.slow
def test_with_graph_breaks_a_mask_is_built_for_each_input(backend, settings):
    def model(q, k, v, ids):
        return bound(gzattn.build_mask(ids, "lz", 4, block_size=16, **settings), backend)(q, k, v)

    compiled, (inputs, _) = torch.compile(model, backend="aot_eager"), case()
    for ids in torch.randint(3, (2, 2, 70)):
        assert_same_bits(results(compiled, inputs, ids), results(model, inputs, ids))


TEXTS = [prose(70)] * 2
BUILDERS = {
    "data": lambda ids: gzattn.build_mask(ids, "lz", 4),
    "lengths": lambda ids: gzattn.build_mask(TEXTS, "lz", 4, lengths=ids[:, -1]),
    "documents": lambda ids: gzattn.build_mask(TEXTS, "lz", 4, documents=ids // 9),
    "blocks": lambda ids: gzattn.Mask.from_blocks(ids[:, :1, None, None] >= 0, 70),
}
IDS = torch.arange(70).repeat(2, 1)


@pytest.mark.parametrize("source", BUILDERS)
def test_a_mask_of_the_example_is_never_recorded(source, record):
    example = (*case()[0], IDS)
    with pytest.raises(GzattnError, match=r"cannot record: .* outside"):
        record(lambda q, k, v, ids: bound(BUILDERS[source](ids))(q, k, v), example)(*example)


@pytest.mark.parametrize("name", ["trace", "make_fx", "export"])
def test_a_mask_of_constant_bytes_may_be_recorded(name):
    def model(q, k, v):
        return bound(gzattn.build_mask(prose(70), "lz", 4, block_size=16))(q, k, v)

    example, _ = case()
    new = [torch.randn_like(x) for x in example]
    assert torch.equal(RECORDERS[name](model, example)(*new), model(*new))


@pytest.mark.parametrize("source", BUILDERS)
def test_building_under_torch_func(source):
    inputs, _ = case()
    loss = squared(lambda q, ids: bound(BUILDERS[source](ids))(q, *inputs[1:]))
    _, expected, *_ = results(bound(BUILDERS[source](IDS)), inputs)
    torch.testing.assert_close(grad(loss)(inputs[0], IDS), expected)
    torch.testing.assert_close(functionalize(loss)(inputs[0], IDS), loss(inputs[0], IDS))
    with pytest.raises(GzattnError, match="whole batch"):
        vmap(loss, (None, 0))(inputs[0], IDS[None])


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_takes_other_masks(strict, backend):
    model = Call(lambda q, k, v, mask: bound(mask, backend)(q, k, v))
    example, mask = case()
    positions = {2: torch.export.Dim.DYNAMIC}
    sizes = [[torch.export.Dim.AUTO] * x.ndim if strict else None for x in pytree.tree_leaves(mask)]
    shapes = ((positions, positions, positions, sizes),)
    program = torch.export.export(model, (*example, mask), dynamic_shapes=shapes, strict=strict)
    program.example_inputs, stored = None, io.BytesIO()
    torch.export.save(program, stored)
    stored.seek(0)
    loaded = torch.export.load(stored).module()
    length = 70 if strict and torch.__version__ < "2.13" else 131  # which older ones may fix
    for inputs, new in (case(sinks=1), case(length), case(documents=IDS // 25)):
        assert_same_bits(results(loaded, inputs, new), results(model, inputs, new))


def test_an_exported_program_may_move_a_mask_of_any_length():
    class Moving(torch.nn.Module):
        def forward(self, q, mask):
            return gzattn.attention(q, q, q, mask.to(q.device))

    def inputs(length):
        return torch.empty(1, 4, length, 8, device="meta"), gzattn.build_mask(
            prose(length), "lz", 4
        )

    example, shapes = inputs(300), torch.export.ShapesCollection()
    shapes[example[0]] = {2: torch.export.Dim.DYNAMIC}
    program = torch.export.export(Moving(), example, dynamic_shapes=shapes).module()
    assert program(*inputs(450)).shape == (1, 4, 450, 8)


def test_a_plain_export_takes_the_mask_of_another_text():
    class Model(torch.nn.Module):
        def forward(self, q, k, v, mask):
            return gzattn.attention(q, k, v, mask)

    model, (inputs, mask) = Model(), case(200, method="gzip")
    other = gzattn.build_mask([prose(200, 900)] * 2, "gzip", 4, block_size=16)
    assert len(other.layout.indices) != len(mask.layout.indices)
    program = torch.export.export(model, (*inputs, mask)).run_decompositions().module()
    assert torch.equal(program(*inputs, other), model(*inputs, other))


@pytest.mark.parametrize("backend", ["native", "sdpa", "flex", "reference"])
def test_onnx_export_is_refused(backend):
    example, mask = case(method="local")
    with pytest.raises(GzattnError, match=r"ONNX.*to_bias"):
        torch.onnx.export(Call(bound(mask, backend)), example, io.BytesIO(), dynamo=False)


FUNCTIONAL = {
    "grad": lambda f: grad(squared(f), (0, 1, 2)),
    "jacrev": lambda f: jacrev(lambda *x: f(*x)[:, 3, 50, :2], (0, 1, 2)),
    "functionalize": functionalize,
    "vmap": lambda f: lambda q, k, v: vmap(f, (2, None, 0))(pair(q, 2), k, pair(v)),
    "vmap of vmap": lambda f: lambda q, k, v: vmap(vmap(lambda k: f(q, k, v)))(pair(pair(k))),
    "vmap of grad": lambda f: lambda *x: vmap(grad(squared(f), (0, 1, 2)))(*map(pair, x)),
    "grad of vmap": lambda f: lambda *x: grad(squared(vmap(f)), (0, 1, 2))(*map(pair, x)),
    "grad in grad": lambda f: grad(lambda *x: grad(lambda s: s * squared(f)(*x))(x[0].sum())),
}


def pair(x, dim=0):
    return torch.stack([x, x.flip(-1)], dim)


@pytest.mark.parametrize("name", FUNCTIONAL)
@pytest.mark.parametrize("shared", [False, True])
def test_torch_func(name, shared, backend):
    inputs, mask = case()
    if shared:
        mask = gzattn.build_mask(prose(70), "lz", 1, block_size=16)
    bias = mask.to_bias()
    real = (torch.arange(70) < torch.tensor(mask.lengths)[:, None])[:, None, :, None]

    def plain(q, k, v):
        k, v = (x.repeat_interleave(2, 1) for x in (k, v))
        return (q @ k.mT / 8**0.5 + bias).softmax(3) @ v * real

    expected = FUNCTIONAL[name](plain)(*inputs)
    for own in ("reference", backend):
        found = FUNCTIONAL[name](bound(mask, own))(*inputs)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(bound(mask, backend)(*inputs), plain(*inputs))  # nothing was spoilt


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
def test_a_mask_can_be_an_argument_of_torch_func(backend):
    (q, k, v), mask = case()
    loss = squared(lambda q, mask: bound(mask, backend)(q, k, v))
    expected = results(bound(mask, backend), (q, k, v))[1]
    torch.testing.assert_close(vmap(grad(loss), (0, None))(q[None], mask)[0], expected)


def test_torch_func_composes_with_recording():
    inputs, mask = case()
    transform, attend = FUNCTIONAL["vmap of grad"], bound(mask)
    expected = transform(attend)(*inputs)
    torch.testing.assert_close(whole(transform(attend))(*inputs), expected)
    torch.testing.assert_close(transform(RECORDERS["export"](attend, inputs))(*inputs), expected)


def nested(attend, q, k, v):
    """q's tangent belongs to the outer level only."""
    one = torch.tensor(1.0)
    return jvp(lambda q: jvp(lambda s: s * attend(q, k, v), (one,), (one,))[1], (q,), (q,))[1]


def dual(attend, q, k, v):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(attend(forward_ad.make_dual(q, q), k, v)).tangent


def over_grad(attend, q, k, v):
    return jvp(lambda q: grad(lambda s: (s * attend(q, k, v)).sum())(v[0, 0, 0]), (q,), (q,))[1]


@pytest.mark.parametrize("derive", [nested, dual, over_grad])
@pytest.mark.parametrize("method", ["dense", "lz"])
def test_a_tangent_is_never_dropped(derive, method, backend):
    inputs, mask = case(method=method)
    assert derive(bound(mask, "reference"), *inputs).abs().max() > 0.1
    for attend in (bound(mask, backend), RECORDERS["make_fx"](bound(mask, backend), inputs)):
        with pytest.raises(GzattnError, match='forward-mode derivative: pass backend="reference"'):
            derive(attend, *inputs)


def test_a_tangent_that_passes_by_is_fine(backend):
    inputs, mask = case()
    attend, one = bound(mask, backend), torch.tensor(1.0)
    assert torch.equal(jvp(lambda s: s * attend(*inputs), (one,), (one,))[1], attend(*inputs))


def test_grad_of_grad_is_refused(backend):
    inputs, mask = case()
    with pytest.raises(GzattnError, match="second derivative"):
        grad(squared(grad(squared(bound(mask, backend)))))(*inputs)


@pytest.mark.parametrize("name", ["grad", "vmap", "functionalize"])
def test_flex_refuses_torch_func(name):
    inputs, mask = case(method="local")
    with pytest.raises(GzattnError, match=r'torch\.func.*backend="sdpa"'):
        FUNCTIONAL[name](bound(mask, "flex"))(*inputs)


def summarised(mask, backend, open_blocks=1):
    options = {"backend": backend, "summaries": True, "open_blocks": open_blocks}
    return lambda q, k, v: gzattn.attention(q, k, v, mask, **options)


@pytest.mark.parametrize("name", ["grad", "functionalize", "vmap", "vmap of grad", "grad of vmap"])
@pytest.mark.parametrize("open_blocks", [0, 1])
def test_summaries_and_opened_blocks_under_torch_func(name, open_blocks, backend):
    inputs, mask = case()
    found, expected = (
        FUNCTIONAL[name](summarised(mask, own, open_blocks))(*inputs)
        for own in (backend, "reference")
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("make", [bound, summarised])
def test_the_tangent_of_a_gradient_is_never_dropped(make, backend):
    (q, k, v), mask = case()
    out = make(mask, backend)(q.requires_grad_(), k, v)
    with forward_ad.dual_level(), pytest.raises(GzattnError, match="forward-mode derivative"):
        torch.autograd.grad(out, q, forward_ad.make_dual(out.detach(), out.detach()))


def test_a_mask_that_went_through_a_pytree():
    tensors, mask = make_case(70, 8, method="lz", block_size=16)
    assert pytree.tree_map(lambda x: x, mask).layout is mask.layout
    assert_same_bits(run(tensors, pytree.tree_map(torch.clone, mask)), run(tensors, mask))
    assert pytree.tree_leaves(pytree.tree_map(lambda x: 7, mask)) == [7] * 10
