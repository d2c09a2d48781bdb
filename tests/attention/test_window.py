"""A window of exactly so many tokens."""

import pickle

import pytest
import torch
from accuracy import COMPILES_FLEX, check_backend, make_case
from samples import prose

import gzattn
from gzattn.attention import work

PACKED = torch.tensor([[0] * 37 + [1] + [2] * 52, [0] * 70 + [1] * 20])
LZ = {"method": "lz", "min_match": 1, "links": 3}
TOPK = {"method": "gzip-topk", "top_k": 1}
CASES = {
    "itself alone": {"length": 40, "window_tokens": 1, "block_size": 16},
    "inside a block": {"length": 200, "window_tokens": 21, "heads": 1},
    "two blocks": {"length": 400, "window_tokens": 256, "heads": 1},
    "a block and one": {"length": 90, "window_tokens": 17, "block_size": 16, "sinks": 2},
    "odd blocks": {"length": 230, "window_tokens": 75, "block_size": 70, "queries": 101},
    "distant blocks": {"length": 90, "window_tokens": 11, "block_size": 8, "sinks": 1, **TOPK},
    "union": {"length": 90, "window_tokens": 5, "block_size": 16, "split_heads": False, **LZ},
    "packed": {"length": 90, "window_tokens": 9, "block_size": 8, "sinks": 1, "documents": PACKED},
    "ragged": {"length": 90, "window_tokens": 30, "block_size": 16, "lengths": [41, 90], **LZ},
    "decoding": {"length": 700, "window_tokens": 300, "block_size": 300, "queries": 3, "heads": 1},
}


def case(name):
    return make_case(**{"method": "local", "dim": 16} | CASES[name])


@pytest.mark.parametrize("name", CASES)
def test_accuracy(name, backend):
    check_backend(backend, *case(name))


@pytest.mark.parametrize("sinks", [0, 1])
@pytest.mark.parametrize("tokens", [1, 2, 8, 9, 10, 29, 500])
def test_the_pattern(tokens, sinks):
    options = {"block_size": 8, "sinks": sinks, "window_tokens": tokens}
    mask = gzattn.build_mask([prose(90)] * 2, "local", 1, documents=PACKED, **options)
    keys = torch.arange(90)
    for seen, documents in zip(mask.to_bias()[:, 0] == 0, PACKED, strict=True):
        sink = keys - torch.searchsorted(documents, documents) < 8 * sinks
        earlier = (keys <= keys[:, None]) & (documents == documents[:, None])
        assert torch.equal(seen, earlier & (sink | (keys > keys[:, None] - tokens)))


def test_distant_blocks_and_links_come_beside_the_window():
    keys, options = torch.arange(90), {"block_size": 8, "split_heads": False}
    window = (keys <= keys[:, None]) & (keys > keys[:, None] - 11)
    mask = gzattn.build_mask(prose(90), heads=1, window_tokens=11, **options, **TOPK)
    blocks = gzattn.build_mask(prose(90), heads=1, window=2, **options, **TOPK).to_blocks()[0, 0]
    distant = blocks.tril(-3)[keys // 8][:, keys // 8]
    assert distant.any() and torch.equal(mask.to_bias()[0, 0] == 0, window | distant)
    mask = gzattn.build_mask(prose(90), heads=1, window_tokens=11, **options, **LZ)
    linked = (mask.to_links()[0, :, :, None] == keys).any(1)
    assert torch.equal(mask.to_bias()[0, 0] == 0, window | linked)


@pytest.mark.parametrize("name", ["itself alone", "distant blocks", "union", "packed", "ragged"])
def test_density_and_work(name):
    (q, k, v, _), mask = case(name)
    lengths = torch.tensor(mask.lengths)
    seen = mask.to_bias().isfinite().sum(3) * (torch.arange(mask.length) < lengths[:, None, None])
    with work.counting() as records:
        gzattn.attention(q, k, v, mask)
    assert torch.equal(records[0], seen.float())
    assert mask.density == int(seen.sum()) / (4 * int((lengths * (lengths + 1) // 2).sum()))


@pytest.mark.parametrize("options", [TOPK, LZ | {"split_heads": False, "reach": 20}])
@pytest.mark.parametrize("backend", ["native", "sdpa"])
def test_a_cache(options, backend):
    options = options | {"heads": 4, "block_size": 8, "sinks": 1, "window_tokens": 11}
    text, (q, k, v) = prose(90), torch.randn(3, 1, 4, 90, 8)
    expected = gzattn.attention(q, k, v, gzattn.build_mask(text, **options), backend="reference")
    cache, first = gzattn.Cache(**options, backend=backend, rewind=0), 0
    for stop in (30, 33, 60, *range(61, 75), 90):
        cache.extend(text[first:stop])
        out = cache.attention(0, *(x[:, :, first:stop] for x in (q, k, v)))
        torch.testing.assert_close(out, expected[:, :, first:stop])
        first = stop


@pytest.mark.parametrize("name", ["union", "distant blocks"])
def test_the_window_survives_pickles_and_transforms(name):
    (q, k, v, _), mask = case(name)

    def loss(q, mask):
        return gzattn.attention(q, k, v, mask).square().sum()

    expected = torch.autograd.grad(loss(q.requires_grad_(), mask), q)[0]
    copied = pickle.loads(pickle.dumps(mask))
    assert torch.equal(torch.func.grad(loss)(q, copied), expected)
    copied = torch.utils._pytree.tree_map(torch.clone, mask)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    assert torch.equal(torch.autograd.grad(compiled(q, copied), q)[0], expected)


@pytest.mark.slow
@COMPILES_FLEX
def test_flex():
    (q, k, v, _), mask = make_case(700, window_tokens=150, sinks=1, **TOPK)
    out = gzattn.attention(q, k, v, mask, backend="flex")
    torch.testing.assert_close(out, gzattn.attention(q, k, v, mask))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window_tokens": 0}, "window_tokens must be"),
        ({"window_tokens": 2.5}, "window_tokens must be"),
        ({"window_tokens": 9, "window": 3}, "only one of them"),
        ({"window_tokens": 9, "method": "bigbird"}, "bigbird takes no window_tokens"),
        ({"window_tokens": 9, "method": "dense"}, "dense takes no window_tokens"),
    ],
)
def test_refusals(options, message):
    options = {"method": "local"} | options
    with pytest.raises(gzattn.GzattnError, match=message):
        gzattn.build_mask(b"abc", **options)
    with pytest.raises(gzattn.GzattnError, match=message):
        gzattn.Cache(**options)


@pytest.mark.parametrize("options", [{"summaries": True}, {"open_share": 0.1}])
def test_skipped_blocks_cannot_come_back(options):
    (q, k, v, _), mask = case("itself alone")
    with pytest.raises(gzattn.GzattnError, match="cuts through one"):
        gzattn.attention(q, k, v, mask, **options)
    with pytest.raises(gzattn.GzattnError, match="cuts through one"):
        gzattn.Cache("local", window_tokens=9, **options)
