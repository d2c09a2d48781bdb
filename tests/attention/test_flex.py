"""The flex back end. The CUDA tests run wherever there is a GPU."""

from unittest import mock

import pytest
import torch
from accuracy import COMPILES_FLEX, assert_same_bits, check, make_case, run
from torch._dynamo.utils import counters

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.attention import flex, trial, triton

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")
CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
DEVICES = pytest.mark.parametrize(
    "device", [pytest.param("cpu", marks=COMPILES_FLEX), pytest.param("cuda", marks=CUDA)]
)


def table(counts, indices):
    """How often each block is listed."""
    listed = torch.arange(indices.shape[-1]) < counts[..., None]
    return torch.zeros_like(indices).scatter_add_(3, indices.long(), listed.int())


@pytest.mark.parametrize("method", ["gzip", "gzip-topk", "bigbird", "dense"])
def test_the_lists_and_their_transposes(method):
    _, mask = make_case(330, method=method, block_size=16, top_k=3, lengths=[330, 200])
    built = flex.block_mask(mask.layout, CPU)
    diagonal = torch.eye(21, dtype=torch.int32).expand(2, 4, 21, 21)
    others = mask.to_blocks().int() - diagonal
    assert torch.equal(table(built.kv_num_blocks, built.kv_indices), diagonal)
    assert torch.equal(table(built.q_num_blocks, built.q_indices), diagonal)
    assert torch.equal(table(built.full_kv_num_blocks, built.full_kv_indices), others)
    assert torch.equal(table(built.full_q_num_blocks, built.full_q_indices), others.mT)
    assert built.mask_mod.__closure__ is None  # a table in it would cost shared memory


@DEVICES
def test_twenty_masks_and_scales_at_a_dozen_lengths_share_their_kernels(device):
    before = counters["stats"]["unique_graphs"]
    for n in range(20):
        method = ("gzip", "gzip-causal", "gzip-topk", "bigbird", "local")[n % 5]
        length = (640, 100, 128, 129, 256, 300, 384, 500, 513, 700, 768, 900)[n % 12]
        tensors, mask = make_case(length, 32, method=method, top_k=2, seed=n)
        tensors = [x.to(device) for x in tensors]
        scale = 0.1 + n / 100
        check([gzattn.attention(*tensors[:3], mask, scale, "flex")], tensors, mask, scale=scale)
    assert 0 < counters["stats"]["unique_graphs"] - before <= 4  # PyTorch's own limit is 8


@DEVICES
@pytest.mark.parametrize("method", ["gzip", "lz"])
def test_grouped_heads_and_padding(method, device):
    tensors, mask = make_case(600, 32, kv_heads=2, lengths=[600, 140], method=method)
    tensors = [x.to(device) for x in tensors]
    check([gzattn.attention(*tensors[:3], mask, backend="flex")], tensors, mask)


@DEVICES
def test_inputs_that_require_gradients_under_no_grad(device):
    tensors, mask = make_case(640, 32)
    tensors = [x.to(device) for x in tensors]
    with torch.no_grad():
        out = gzattn.attention(*(x.requires_grad_() for x in tensors[:3]), mask, backend="flex")
    check([out], tensors, mask)


def test_without_the_compiler_it_does_not_attend_to_everything():
    tensors, mask = make_case(100, block_size=16)
    with torch.compiler.set_stance("force_eager"), pytest.warns(GzattnWarning, match="switched"):
        check([gzattn.attention(*tensors[:3], mask, backend="flex")], tensors, mask)


@COMPILES_FLEX
def test_each_real_compilation_gets_one_trial(monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr(flex, "_probed", set())
    before = counters["stats"]["unique_graphs"]
    with mock.patch.object(trial, "difference", wraps=trial.difference) as difference:
        for length in (640, 300, 384, 300):
            tensors, mask = make_case(length, 32)
            gzattn.attention(*tensors[:3], mask, backend="flex")
    assert difference.call_count == counters["stats"]["unique_graphs"] - before == 2


@pytest.mark.parametrize("block_size", [32, 64, 96, 128])
@pytest.mark.parametrize("capability", [(7, 5), (8, 0), (8, 6), (9, 0)])
def test_tiles_divide_the_blocks(capability, block_size, monkeypatch):
    """Ours, and also one of PyTorch's own for the backward pass, which it looks for first."""
    from torch._inductor import config
    from torch._inductor.choices import InductorChoices

    options = flex.kernel_options(64, 2, block_size, 101_376)
    assert not any(block_size % size for name, size in options.items() if "BLOCK" in name)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: capability)
    with config.patch(max_autotune=block_size % flex._ANY_TILE > 0):
        theirs = InductorChoices().get_flex_attention_bwd_configs(32, torch.float16)
    assert any(block_size % max(x.block_m1, x.block_n1) == 0 for x in theirs)


def test_what_it_cannot_take_is_named():
    tensors, mask = make_case(100)
    with pytest.raises(GzattnError, match="no backward pass on the CPU"):
        run(tensors, mask, backend="flex")
    with pytest.raises(GzattnError, match="as many queries as keys"):
        gzattn.attention(tensors[0][:, :, 1:], *tensors[1:3], mask, backend="flex")


def test_the_limit_on_tables_counts_a_shared_mask_for_each_head():
    mask, x = gzattn.build_mask(bytes(4096), "local", 1, block_size=1), torch.ones(4, 8, 4096, 1)
    assert not flex.obstacle(*[x[:1]] * 3, mask.layout)
    assert "over 4 GB" in flex.obstacle(x, x, x, mask.layout)


@pytest.mark.filterwarnings("ignore::gzattn.GzattnWarning")
def test_the_choice_on_another_device_leaves_the_queries_of_an_export_open():
    tensors, mask = make_case(100, queries=50, block_size=16)

    class Model(torch.nn.Module):
        def forward(self, q, k, v):
            return gzattn.attention(q, k, v, mask)

    shapes = ({2: torch.export.Dim("queries", min=2, max=100)}, None, None)
    q, k, v = (x.to("meta") for x in tensors[:3])
    program = torch.export.export(Model(), (q, k, v), dynamic_shapes=shapes).module()
    assert program(q[:, :, :3], k, v).shape[2] == 3


def test_other_devices_go_to_sdpa_and_say_so():
    tensors, mask = make_case(100, block_size=16)
    with pytest.warns(GzattnWarning, match="does not run on meta.*sdpa"):
        out = gzattn.attention(*(x.to("meta") for x in tensors[:3]), mask)
    assert out.shape == tensors[0].shape


@CUDA
@pytest.mark.parametrize(
    ("length", "dim", "block_size"),
    [(127, 64, 128), (1025, 128, 128), (300, 64, 32), (300, 256, 64)],
)
def test_cuda_gradients(length, dim, block_size, dtype):
    tensors, mask = make_case(length, dim, dtype, kv_heads=2, block_size=block_size)
    tensors = [x.cuda() for x in tensors]
    check(run(tensors, mask, backend="flex"), tensors, mask)


@CUDA
@pytest.mark.parametrize(
    ("options", "name"),
    [({}, "flex"), ({"dim": 8}, "sdpa"), ({"block_size": 48}, "sdpa"), ({"queries": 300}, "sdpa")],
)
def test_where_auto_goes_without_triton(options, name, monkeypatch):
    monkeypatch.setattr(triton, "failure", lambda *_: "it is missing")
    tensors, mask = make_case(700, **options)
    tensors = [x.cuda() for x in tensors]
    with pytest.warns(GzattnWarning, match="it is missing"):
        assert_same_bits(run(tensors, mask)[:1], run(tensors, mask, backend=name))
