"""The flex back end. The CUDA tests run wherever there is a GPU."""

import pytest
import torch
from accuracy import COMPILES_FLEX, assert_same_bits, check, make_case, run
from torch._dynamo.utils import counters
from torch.nn.attention.flex_attention import create_mask

import gzattn
from gzattn import GzattnError, GzattnWarning
from gzattn.attention import flex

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
    built = flex.block_mask(mask, CPU)
    diagonal = torch.eye(21, dtype=torch.int32).expand(2, 4, 21, 21)
    others = mask.to_blocks().int() - diagonal
    assert torch.equal(table(built.kv_num_blocks, built.kv_indices), diagonal)
    assert torch.equal(table(built.q_num_blocks, built.q_indices), diagonal)
    assert torch.equal(table(built.full_kv_num_blocks, built.full_kv_indices), others)
    assert torch.equal(table(built.full_q_num_blocks, built.full_q_indices), others.mT)
    stated = create_mask(built.mask_mod, 2, 4, 330, 330, CPU)
    assert torch.equal(stated[:, :, :200], mask.to_bias()[:, :, :200] == 0)


@DEVICES
def test_twenty_masks_at_a_dozen_lengths_share_their_kernels(device):
    before = counters["stats"]["unique_graphs"]
    for n in range(20):
        method = ("gzip", "gzip-causal", "gzip-topk", "bigbird", "local")[n % 5]
        length = (640, 100, 128, 129, 256, 300, 384, 500, 513, 700, 768, 900)[n % 12]
        tensors, mask = make_case(length, 32, method=method, top_k=2, seed=n)
        tensors = [x.to(device) for x in tensors]
        check([gzattn.attention(*tensors[:3], mask, backend="flex")], tensors, mask)
    assert 0 < counters["stats"]["unique_graphs"] - before <= 4  # PyTorch's own limit is 8


@DEVICES
def test_grouped_heads_and_padding(device):
    tensors, mask = make_case(600, 32, kv_heads=2, lengths=[600, 140])
    tensors = [x.to(device) for x in tensors]
    check([gzattn.attention(*tensors[:3], mask, backend="flex")], tensors, mask)


@DEVICES
def test_inputs_that_require_gradients_under_no_grad(device):
    tensors, mask = make_case(640, 32)
    tensors = [x.to(device) for x in tensors]
    with torch.no_grad():
        out = gzattn.attention(*(x.requires_grad_() for x in tensors[:3]), mask, backend="flex")
    check([out], tensors, mask)


def test_what_it_cannot_take_is_named():
    tensors, mask = make_case(100)
    with pytest.raises(GzattnError, match="no backward pass on the CPU"):
        run(tensors, mask, backend="flex")
    with pytest.raises(GzattnError, match="as many queries as keys"):
        gzattn.attention(tensors[0][:, :, 1:], *tensors[1:3], mask, backend="flex")


def test_other_devices_go_to_sdpa_and_say_so():
    tensors, mask = make_case(100, block_size=16)
    with pytest.warns(GzattnWarning, match="does not run on meta.*sdpa"):
        out = gzattn.attention(*(x.to("meta") for x in tensors[:3]), mask)
    assert out.shape == tensors[0].shape


@CUDA
@pytest.mark.parametrize("length", [127, 129, 1025])
def test_cuda_gradients(length, dtype):
    tensors, mask = make_case(length, dtype=dtype, kv_heads=2)
    tensors = [x.cuda() for x in tensors]
    check(run(tensors, mask, backend="flex"), tensors, mask)


@CUDA
@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_cuda_auto_is_flex():
    tensors, mask = make_case(1025)
    tensors = [x.cuda() for x in tensors]
    assert_same_bits(run(tensors, mask)[:1], run(tensors, mask, backend="flex"))


@CUDA
@pytest.mark.parametrize("options", [{"dim": 8}, {"block_size": 48}, {"queries": 300}])
def test_cuda_shapes_that_go_to_sdpa(options):
    tensors, mask = make_case(700, **options)
    tensors = [x.cuda() for x in tensors]
    with pytest.warns(GzattnWarning, match="sdpa"):
        check(run(tensors, mask), tensors, mask)
