"""Arguments, the choice of back end, and living inside PyTorch."""

import subprocess
import sys

import pytest
import torch
from accuracy import assert_same_bits, make_case, run
from samples import prose
from torch.nested import as_nested_tensor
from torch.utils.checkpoint import checkpoint

import gzattn
from gzattn import GzattnError, GzattnWarning, _native
from gzattn.attention import checks


@pytest.mark.parametrize(
    ("cause", "data", "heads"),
    [
        ("length", [prose(99)] * 2, 4),
        ("batch", [prose(100)] * 3, 4),
        ("heads", [prose(100)] * 2, 2),
    ],
)
def test_a_mask_for_other_inputs_is_refused(cause, data, heads):
    (q, k, v, _), _ = make_case(100)
    with pytest.raises(GzattnError, match=f"the mask has {cause}"):
        gzattn.attention(q, k, v, gzattn.build_mask(data, "gzip-causal", heads))


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("q must be a non-empty tensor", lambda a: {"q": a["q"][0]}),
        ("nested tensor: pad it", lambda a: {"k": as_nested_tensor(a["k"], layout=torch.jagged)}),
        ("call .to_dense", lambda a: {"v": a["v"].to_sparse()}),
        ("more than the 100 keys", lambda a: {"q": a["q"].repeat(1, 1, 2, 1)}),
        ("do not fit", lambda a: {"v": a["v"][:, :, :8]}),
        ("do not fit", lambda a: {"k": a["k"][:, :3], "v": a["v"][:, :3]}),
        ("one floating dtype", lambda a: {"k": a["k"].half()}),
        ("one floating dtype", lambda a: {name: a[name].long() for name in "qkv"}),
        ("one device", lambda a: {"k": a["k"].to("meta")}),
        ("must be a gzattn.Mask", lambda a: {"mask": a["mask"].to_blocks()}),
        ("finite number", lambda a: {"scale": float("nan")}),
        ("unknown backend", lambda a: {"backend": "fast"}),
        ("not torch.float64", lambda a: {n: a[n].double() for n in "qkv"} | {"backend": "native"}),
    ],
)
def test_mistakes_are_named(message, change):
    (q, k, v, _), mask = make_case(100)
    arguments = {"q": q, "k": k, "v": v, "mask": mask}
    with pytest.raises(GzattnError, match=message):
        gzattn.attention(**arguments | change(arguments))


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("GZATTN_ISA", "mmx")
    with pytest.raises(GzattnError, match=r"GZATTN_ISA.*plain"):
        run(*make_case(10))


@pytest.mark.filterwarnings("error")
def test_auto_is_the_kernel_on_a_cpu():
    tensors, mask = make_case(300)
    assert_same_bits(run(tensors, mask), run(tensors, mask, backend="native"))


def test_stepping_down_is_never_silent(monkeypatch):
    tensors, mask = make_case(100, block_size=16)
    with pytest.warns(GzattnWarning, match="float64.*sdpa"):
        run([x.double() for x in tensors], mask)
    monkeypatch.setattr(_native, "MISSING", "no kernel")
    with pytest.warns(GzattnWarning, match="no kernel.*sdpa"):
        assert_same_bits(run(tensors, mask), run(tensors, mask, backend="sdpa"))


def test_autocast(backend):
    (q, k, v, grad), mask = make_case(200, block_size=32)
    with torch.autocast("cpu", torch.bfloat16):
        out, *grads = run([q, k, v, grad.bfloat16()], mask, backend=backend)
    assert out.dtype == torch.bfloat16 and grads[0].dtype == torch.float32
    expected = run([x.bfloat16() for x in (q, k, v, grad)], mask, backend=backend)
    assert_same_bits([out, *(x.bfloat16() for x in grads)], expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant, backend):
    tensors, mask = make_case(200, block_size=32)
    inputs = [x.clone().requires_grad_() for x in tensors[:3]]
    out = checkpoint(gzattn.attention, *inputs, mask, None, backend, use_reentrant=reentrant)
    out.backward(tensors[3])
    assert_same_bits([out, *(x.grad for x in inputs)], run(tensors, mask, backend=backend))


@pytest.mark.slow
def test_compiles_whole_for_many_masks_and_lengths():
    def merged(q, k, v, mask):
        return gzattn.attention(q.transpose(1, 2), k, v, mask).transpose(1, 2).flatten(2) * 2

    compiled = torch.compile(merged, fullgraph=True)  # also fails at the recompile limit
    for length in range(100, 400, 25):
        (q, k, v, _), mask = make_case(length, 24, block_size=16)
        inputs = [x.requires_grad_() for x in (q.transpose(1, 2).contiguous(), k, v)]
        outs = [function(*inputs, mask) for function in (compiled, merged)]
        assert_same_bits(*([out, *torch.autograd.grad(out.sum(), inputs)] for out in outs))


def test_a_mask_built_in_inference_mode_serves_training(backend):
    tensors, mask = make_case(100, block_size=16)
    with torch.inference_mode():
        _, early = make_case(100, block_size=16)
        gzattn.attention(*tensors[:3], early, backend=backend)
    assert_same_bits(run(tensors, early, backend=backend), run(tensors, mask, backend=backend))


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
@pytest.mark.parametrize("queries", [1, 100])
def test_the_default_device_does_not_matter(queries, backend):
    options = {"block_size": 16, "lengths": [100, 70]}
    tensors, mask = make_case(100, queries=queries, **options)
    with torch.device("meta"):  # as after torch.set_default_device("cuda")
        built = gzattn.build_mask([prose(100), prose(100, 5000)], "gzip", 4, **options)
        found = run(tensors, built, backend=backend)
    assert_same_bits(found, run(tensors, mask, backend=backend))


def test_a_forward_mode_derivative_is_refused(backend):
    (q, k, v, tangent), mask = make_case(100, block_size=16)
    with pytest.raises(GzattnError, match="forward-mode"):
        torch.func.jvp(lambda k: gzattn.attention(q, k, v, mask, backend=backend), (k,), (tangent,))


def test_a_second_derivative_is_refused(backend):
    (q, k, v, _), mask = make_case(100, block_size=16)
    out = gzattn.attention(q.requires_grad_(), k, v, mask, backend=backend)
    (grad,) = torch.autograd.grad(out.sum(), q, create_graph=True)
    with pytest.raises(GzattnError, match="second derivative"):
        (grad + q).sum().backward()


def test_importing_loads_nothing_heavy():
    heavy = {"matplotlib", "transformers", "gzattn.lm.training", "rich", "torch._dynamo"}
    code = f"import sys, gzattn; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_plain_calls_share_their_checks_and_give_the_bits_of_any_other(monkeypatch):
    (q, k, v, _), mask = make_case(100, 16, method="lz")
    scales, checked, check = (None, 0.1, 0.2), [], checks.check_inputs
    wanted = [gzattn.attention(q, k, v, mask, scale, return_lse=True)[0] for scale in scales]
    monkeypatch.setattr(checks, "check_inputs", lambda *x: checked.append(1) or check(*x))
    for scale, out in zip(scales, wanted, strict=True):
        assert torch.equal(gzattn.attention(q, k, v, mask, scale), out)
    assert len(checked) == 1
    with pytest.raises(GzattnError, match="do not fit"):
        gzattn.attention(q, k[..., :8], v, mask)
