"""The Triton kernels by the fp64 rule. The interpreter is slow, so a case tries several things."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from accuracy import assert_bias_as_reference, assert_same_bits, check, make_case, random_bias, run
from samples import prose

import gzattn
from gzattn.attention import triton
from gzattn.attention.call import Call
from gzattn.attention.clusters import portable
from gzattn.attention.parallel.plan import plan
from gzattn.masks.layout import Layout

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("untried"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # the interpreter's NumPy, on infinities
]

HALF = torch.float16  # which has the tiles for tensor cores, and the larger ones are quicker here
PACKED = torch.tensor([[0] * 37 + [1] + [2] * 50 + [3] * 2, [0] * 70 + [1] * 20])
LZ = {"method": "lz", "links": 2, "min_match": 1}
TOPK = {"method": "gzip-topk", "top_k": 1}
WINDOW = {"window_tokens": 7, "block_size": 8, "sinks": 1, "split_heads": False, **TOPK}

CASES = {
    "one position": {"length": 1, "heads": 1},
    "one position with links": {"length": 1, **LZ},
    "a block less one": {"length": 127, "heads": 1},
    "one block": {"length": 128, "heads": 1, "dim": 128},
    "a block and one": {"length": 129, "heads": 1, "dim": 96},
    "split heads": {"length": 330, "heads": 4, "kv_heads": 2, "block_size": 64, "dim": 32},
    "blocks of 7": {"length": 30, "heads": 1, "block_size": 7, "dim": 8, **TOPK},
    "blocks of 16": {"length": 90, "heads": 1, "block_size": 16, "dim": 33, **TOPK},
    "blocks of 32": {"length": 140, "heads": 1, "block_size": 32, "dim": 128, **TOPK},
    "blocks of 100": {"length": 410, "heads": 1, "block_size": 100, "dim": 24, **TOPK},
    "widest": {"length": 40, "heads": 1, "block_size": 32, "dim": 256},
    "links": {"length": 100, "heads": 4, "kv_heads": 1, "lengths": [100, 37], **LZ},
    "two link heads": {"length": 40, "heads": 8, "kv_heads": 4, "dim": 16, **LZ},
    "union": {"length": 70, "split_heads": False, "block_size": 16, "window": 0, "sinks": 1, **LZ},
    "packed": {"length": 90, "block_size": 32, "documents": PACKED, **LZ},
    "fewer queries": {"length": 200, "queries": 77, "block_size": 48, "kv_heads": 1, **LZ},
    "decoding": {"length": 400, "queries": 1, "block_size": 128, "kv_heads": 1, **TOPK},
    "decoding over a block's end": {"length": 130, "queries": 3, "heads": 1, **LZ},
    "a window in tokens": {"length": 45, "heads": 1, "dim": 16, **WINDOW},
    "decoding in a window": {"length": 45, "queries": 2, "heads": 1, "dim": 16, **WINDOW},
    "decoding packed": {"length": 90, "queries": 3, "block_size": 32, "documents": PACKED, **LZ},
}


def case(device, length, dtype=HALF, heads=2, **options):
    tensors, mask = make_case(length, dtype=dtype, heads=heads, **options)
    return [x.to(device) for x in tensors], mask


def ours(tensors, mask, **options):
    return run(tensors, mask, backend="triton", **options)


@pytest.mark.parametrize("name", CASES)
def test_shapes(name, device):
    tensors, mask = case(device, **CASES[name])
    check(ours(tensors, mask), tensors, mask)


def test_a_rank_s_shard(device):
    """Its mask has shrunken and empty blocks, and the rows keep different numbers of keys."""
    mask = case(device, 90, block_size=16, documents=PACKED, lengths=[90, 75], **LZ)[1]
    own = gzattn.Mask(plan(mask.layout, 2, [60, 22, 8], 1, torch.device(device)).mask)
    tensors = case(device, own.length, queries=22, dim=16)[0]
    check(ours(tensors, own), tensors, own)


@pytest.mark.parametrize(("dim", "queries"), [(64, None), (80, 20), (64, 4)])
def test_types(dim, queries, dtype, device):
    options = {"block_size": 16, "window": 0, "sinks": 1, **LZ}
    tensors, mask = case(device, 50, dtype, 1, dim=dim, queries=queries, **options)
    check(ours(tensors, mask), tensors, mask)


@pytest.mark.parametrize(("size", "scale"), [(30, None), (1e8, None), (1, 0.0), (1, -0.5)])
def test_large_logits_and_scales(size, scale, device):
    (q, k, v, grad), mask = case(device, 30, torch.float32, 1, block_size=16)
    tensors = [q * size, k * size, v, grad]
    check(ours(tensors, mask, scale=scale), tensors, mask, scale=scale)


@pytest.mark.parametrize("queries", [1, 30])
def test_the_log_sum_exp_and_its_gradient(queries, device):
    tensors, mask = case(device, 30, torch.float32, queries=queries, lengths=[30, 20], **LZ)

    def results(backend):
        inputs = [x.detach().requires_grad_() for x in tensors[:3]]
        out, lse = gzattn.attention(*inputs, mask, backend=backend, return_lse=True)
        return lse, *torch.autograd.grad([out, lse], inputs, [tensors[3], tensors[3][..., 0]])

    torch.testing.assert_close(results("triton"), results("reference"))


def test_layout_changes_no_bit(device):
    tensors, mask = case(device, 40)
    layouts = [
        lambda x: x.transpose(1, 2).contiguous().transpose(1, 2),
        lambda x: x.mT.contiguous().mT,
        lambda x: F.pad(x, (3, 2, 1, 4, 1, 1))[:, 1:-1, 1:-4, 3:-2],
        lambda x: x.repeat_interleave(2, 3)[..., ::2],
    ]
    strided = [layout(x) for layout, x in zip(layouts, tensors, strict=True)]
    assert_same_bits(ours(strided, mask), ours(tensors, mask))


@pytest.mark.parametrize("queries", [1, 18])
def test_offsets_past_32_bits(queries, device):
    """Each stride fits in 32 bits, and its multiples do not. On a CPU, few pages are touched."""
    tensors, mask = case(device, 18, heads=3, queries=queries, dim=16, split_heads=False, **LZ)
    memory = torch.empty(2**31 + 2**27 + 2**12, dtype=HALF, device=device)
    by_position, by_head = (64, 16, 2**27, 1), (288, 2**30, 16, 1)
    places = ((by_head, 1024), (by_position, 0), (by_head, 2048), (by_position, 128))
    far = [memory.as_strided(x.shape, *at).copy_(x) for x, at in zip(tensors, places, strict=True)]
    check(ours(far, mask), tensors, mask)


def test_one_mask_for_all_and_values_of_their_own_width(device):
    (q, k, v, grad), _ = case(device, 40)
    tensors = [q[:1].expand_as(q), k, v[..., :24], grad[..., :24]]
    mask = gzattn.build_mask(prose(40), "local", 1)
    check(ours(tensors, mask), tensors, mask)


@pytest.mark.parametrize("queries", [2, 12])
def test_neither_padding_nor_unseen_keys_are_read(queries, device):
    options = {"block_size": 32, "window": 0, "lengths": [100, 94], **LZ}
    (q, k, v, grad), mask = case(device, 100, queries=queries, **options)
    expected = ours([q, k, v, grad], mask)
    unseen = mask.to_bias()[:, :, -queries:].isinf().all(2)
    unseen[1, :, 94:] = True
    k[unseen] = v[unseen] = q[1, :, -6:] = grad[1, :, -6:] = torch.nan
    assert_same_bits(ours([q, k, v, grad], mask), expected)
    assert not any(x[1, :, -6:].any() for x in expected)


def test_a_layout_for_decoding_with_long_unlisted_blocks(device):
    """Blocks 0 and 2 are listed by block 4 alone, and the links point into blocks 1 and 3."""
    starts = np.array([[0, 16, 116, 132, 137, 146]])
    lists = [(np.array([0, 0, 0, 0, 3, 0, 0, 0, 0, 0]), np.array([0, 2, 4]))]
    links = np.array([[[144, 115, 20], [145, 115, 135]]], np.int32)
    priors = np.array([[[0, 1, -np.inf], [0, 2, -1]]], np.float32)
    mask = gzattn.Mask(Layout.of(lists, [0, 1], [146], starts, 16, (links, priors), 1))
    tensors = [torch.randn(1, 2, n, 32).to(device, HALF) for n in (2, 146, 146, 2)]
    check(ours(tensors, mask), tensors, mask)


def test_a_nan_reaches_only_the_queries_that_see_it_in_its_document(device):
    (q, k, v, _), mask = case(device, 90, heads=1, method="local", documents=PACKED)
    k[0, :, 20] = v[0, :, 38] = torch.nan
    spoilt = gzattn.attention(q, k, v, mask, backend="triton").isnan().any(3)
    assert spoilt.flatten().nonzero()[:, 0].tolist() == [*range(20, 37), *range(38, 88)]


@pytest.mark.parametrize("queries", [1, 384])
def test_summaries_and_opened_blocks_need_no_quadratic_tensor(queries, device, monkeypatch):
    monkeypatch.setitem(portable._CHUNK_FLOATS, device, 2**13)
    settings = {"dim": 16, "block_size": 32, "window": 0, "queries": queries, **LZ}
    tensors, mask = case(device, 384, heads=1, **settings)
    options = {"summaries": True, "open_blocks": 2}

    def measured(backend):
        with torch.profiler.profile(profile_memory=True) as profile:
            results = run(tensors, mask, backend=backend, **options)
        events = profile.profiler.kineto_results.events()
        return results, max(event.nbytes() for event in events if event.name() == "[memory]")

    results, largest = measured("triton")
    check(results, tensors, mask, **options)
    assert largest < 384**2  # half a byte for each pair of the two sequences
    assert queries == 1 or measured("reference")[1] > 384**2


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("method", ["gzip", "bigbird", "lz"])
@pytest.mark.parametrize("block_size", [16, 128])
@pytest.mark.parametrize("dim", [64, 128])
def test_long_inputs_repeat_their_bits(dim, block_size, method, dtype):
    options = {"dim": dim, "block_size": block_size, "method": method, "kv_heads": 2}
    tensors, mask = case("cuda", 2049, dtype, 8, **options)
    results = ours(tensors, mask)
    check(results, tensors, mask)
    for _ in range(10):
        assert_same_bits(ours(tensors, mask), results)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("moved", [False, True])
def test_a_new_mask_does_not_stall_the_host(moved):
    expected = ours(*case("cuda", 300, **LZ))  # the trials wait for their results
    tensors, mask = case("cuda", 300, **LZ)
    torch.cuda.set_sync_debug_mode("error")
    try:
        results = ours(tensors, mask.pin_memory().to("cuda", non_blocking=True) if moved else mask)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_same_bits(results, expected)


def test_no_number_of_sequences_is_an_obstacle(device):
    x = torch.empty(1, 1, 1, 16, device=device).expand(2**16, 1, 1, 16)
    assert not triton.Triton().obstacle(
        Call(x, x, x, gzattn.build_mask(b"a", "local", 1).layout, 1.0)
    )


@pytest.mark.parametrize("queries", [2, 13])
def test_link_bias(queries, device):
    options = {"split_heads": False, "block_size": 8, "window": 0, "lengths": [20, 19], "dim": 16}
    tensors, mask = case(device, 20, torch.float32, queries=queries, **options, **LZ)
    assert_bias_as_reference("triton", tensors, mask, random_bias(tensors[0], mask))
