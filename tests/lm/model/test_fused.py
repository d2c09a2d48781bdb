"""The C++ layers against PyTorch's."""

import copy

import pytest
import torch
import torch.nn.functional as F
from samples import prose

from gzattn.attention import native
from gzattn.lm.model import ByteLM, fused, stepping
from gzattn.lm.model.generation import Decoder

SHAPES = [
    {},
    {"dim": 6, "heads": 3, "ffn": 5, "positions": "learned"},
    {"dim": 136, "ffn": 300, "method": "lz"},
    {"dim": 66, "heads": 1, "ffn": 257, "method": "lz", "min_match": 1},
    {"dim": 1, "heads": 1, "ffn": 65, "positions": "learned", "layers": 1},
    {"dropout": 0.2},
    {"method": "sbm"},
]


@pytest.fixture(params=native.instruction_sets())
def isa(request, monkeypatch):
    monkeypatch.setenv("GZATTN_ISA", request.param)


def perturbed(model):
    """Biases start at 0 and gains at 1, where forgetting one would not show."""
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return model


def results(model, length):
    ids = torch.tensor([list(prose(length + 1, start)) for start in (0, 999, 5000)])
    torch.manual_seed(1)
    logits = model.train()(ids[:, :-1])
    loss = F.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten())
    return [logits, *torch.autograd.grad(loss, list(model.parameters()))]


@pytest.mark.parametrize("length", [1, 203])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_logits_and_gradients(make_model, shape, length, isa):
    model = perturbed(make_model(**shape))
    ours, theirs = results(copy.deepcopy(model).fuse(), length), results(model, length)
    assert ours[0].grad_fn.name() == "LinearBackward"  # ours; those of PyTorch end in a digit
    torch.testing.assert_close(ours, theirs)


def test_the_gelu_and_its_slope_over_their_whole_range(isa):
    x = torch.cat([torch.linspace(-12, 12, 4001), torch.tensor([-1e30, 1e30, 1e-30])])[:, None]
    slopes = torch.empty_like(x)
    found = fused._product(x, torch.ones(1, 1), gelu=True, slopes=slopes)
    wide = x.double().requires_grad_()
    exact = F.gelu(wide)
    assert ((found - exact).abs() <= 4e-7 * x.abs()).all()
    assert (slopes - torch.autograd.grad(exact.sum(), wide)[0]).abs().max() < 5e-7


def test_threads_change_no_bit(make_model):
    model, before, found = make_model(dim=136, ffn=300).fuse(), torch.get_num_threads(), []
    x, grad = torch.randn(2, 1000, 136)
    for threads in (1, 3):
        torch.set_num_threads(threads)
        weight = model.blocks[0].qkv.weight
        found.append([fused._product(x, weight), *fused._weight_grads(x, grad)])
    torch.set_num_threads(before)
    torch.testing.assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize("shape", SHAPES[:5], ids=str)
def test_a_step_in_one_call_equals_a_full_pass(make_model, shape, isa):
    model, text = perturbed(make_model(**shape)), prose(100)
    assert stepping.weights_of(model)
    decoder = Decoder(model, text[:60])
    for byte in text[60:]:
        decoder.append(byte)
    torch.testing.assert_close(decoder.logits, model(torch.tensor([list(text)]))[0, -1])


class Sharper(ByteLM):
    def unembed(self, x):
        return 3 * super().unembed(x)


@pytest.mark.parametrize(
    "change", ["hook", "wrapper", "forward", "double", "eps", "embed", "subclass"]
)
@pytest.mark.filterwarnings("ignore:.*float64")
def test_an_altered_model_is_stepped_as_it_now_is(make_model, change):
    model, text = make_model(), prose(30)
    block = model.blocks[1]
    if change == "hook":
        block.up.register_forward_hook(lambda module, inputs, out: 3 * out)
    elif change == "wrapper":
        block.up = torch.nn.Sequential(block.up, torch.nn.Tanh())
    elif change == "forward":
        block.up.forward = lambda x: 3 * F.linear(x, block.up.weight)
    elif change == "eps":
        block.ffn_norm.eps = 0.1
    elif change == "embed":
        model.embed = lambda *given: 3 * type(model).embed(model, *given)
    elif change == "subclass":
        model.__class__ = Sharper
    else:
        model.double()
    decoder = Decoder(model, text[:-1])
    decoder.append(text[-1])
    torch.testing.assert_close(decoder.logits, model(torch.tensor([list(text)]))[0, -1])


@pytest.mark.parametrize("kind", ["forward_hook", "forward_pre_hook"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_hooks_may_come_and_go_between_bytes(make_model, monkeypatch, kind, everywhere):
    model, text, calls, reads = make_model(method="lz"), prose(33), [], []
    decoder, layer = Decoder(model, text[:30]), model.blocks[1].up
    read = decoder.reader.read
    monkeypatch.setattr(decoder.reader, "read", lambda x, **k: reads.append(x) or read(x, **k))
    owner, name = (torch.nn.modules.module, f"module_{kind}") if everywhere else (layer, kind)
    decoder.append(text[30])
    with getattr(owner, f"register_{name}")(lambda module, *_: calls.append(module)):
        decoder.append(text[31])
    decoder.append(text[32])
    assert calls.count(layer) == 1 and reads == [text[31:32]]
    torch.testing.assert_close(decoder.logits, model(torch.tensor([list(text)]))[0, -1])
