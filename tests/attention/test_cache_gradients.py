"""The gradients through a cache's steps are those of one call on the whole sequences."""

import random

import pytest
import torch

from gzattn import Cache, attention, build_mask

MODES = [torch.enable_grad] * 3 + [torch.no_grad, torch.inference_mode]
CASES = {
    "local": ({"method": "local", "sinks": 1}, {}),
    "top-k": ({"method": "gzip-topk", "top_k": 1, "scorer": "hash"}, {}),
    "links": ({"method": "lz", "min_match": 1, "reach": 7}, {}),
    "sdpa": ({"method": "dense"}, {"backend": "sdpa"}),
    "summaries": ({"method": "local"}, {"summaries": True, "open_blocks": 1}),
    "sdpa summaries": ({"method": "local"}, {"summaries": True, "backend": "sdpa"}),
    "clusters": ({"method": "local"}, {"summaries": True, "cluster_span": 12, "open_share": 0.4}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_any_steps_modes_selections_and_crops(case, batch, seed):
    (mask, options), draw = CASES[case], random.Random(seed)
    mask = mask | {"heads": 4, "block_size": 3}
    cache, rows = Cache(rewind=2, **mask, **options), [[] for _ in range(batch)]
    leaves, losses = [], torch.zeros(2)  # of the cache and of whole calls
    for _ in range(30):
        width, mode = draw.choice([1, 1, 1, 2, 7]), draw.choice(MODES)
        lengths = [width] + [draw.choice([width] * 7 + [0, 1]) for _ in rows[1:]]
        ids = torch.randint(3, (batch, width))
        with mode():
            cache.extend(ids, lengths)
        for _ in range(draw.choice([1, 1, 1, 2])):  # a layer may attend again, with other keys
            mode, needs = draw.choice(MODES), draw.choice(["qkv", "qkv", "q", "k", "v", "", ""])
            qkv = [torch.randn(batch, 4, width, 8, requires_grad=x in needs) for x in "qkv"]
            leaves += [x for x in qkv if x.requires_grad]
            with mode():
                out = cache.attention(0, *qkv)
            qkv = qkv if mode is torch.enable_grad else [x.detach() for x in qkv]
            grown = [
                own + [(ids[row, n], *(x[row, :, n] for x in qkv)) for n in range(lengths[row])]
                for row, own in enumerate(rows)
            ]
            for row, count in enumerate(lengths):
                if count and mode is torch.enable_grad:
                    text, *whole = zip(*grown[row], strict=True)
                    whole = [torch.stack(x, 1)[None] for x in whole]
                    whole = attention(
                        *whole, build_mask(torch.stack(text)[None], **mask), **options
                    )
                    both = torch.stack([out[row, :, :count], whole[0, :, -count:]])
                    losses = losses + (both * torch.randn(4, count, 8)).sum((1, 2, 3))
        rows, action = grown, draw.choice(["select", "crop", "", ""])
        with draw.choice(MODES)():
            if action == "select":
                cache.select(chosen := draw.choices(range(batch), k=batch))
                rows = [rows[row] for row in chosen]
            elif action == "crop":
                rows = [
                    x[: len(x) - draw.randint(0, n)] for x, n in zip(rows, lengths, strict=True)
                ]
                cache.crop(list(map(len, rows)))
    found, expected = (
        torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
        for loss in losses
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("learns", ["q", "link_bias"])
def test_one_layer_learns_while_the_kernel_serves_another_in_place(learns):
    text, settings = b"abaabbabaababb", {"block_size": 8, "min_match": 1, "links": 2}
    (q, k, v), bias = torch.randn(3, 1, 4, 14, 8).unbind(), torch.randn(1, 1, 14, 2)
    leaf = (q if learns == "q" else bias).requires_grad_()
    cache, outs = Cache("lz", 4, **settings), []
    for n in range(14):
        own = [x[:, :, n : n + 1] for x in (q, k, v, bias)]
        cache.extend(text[n : n + 1])
        cache.attention(0, own[0].detach(), *own[1:3])
        outs.append(cache.attention(1, *own[:3], link_bias=own[3]))
    whole = attention(q, k, v, build_mask(text, "lz", 4, **settings), link_bias=bias)
    grads = (torch.autograd.grad(x.square().sum(), leaf) for x in (torch.cat(outs, 2), whole))
    torch.testing.assert_close(*grads)


def test_steps_without_gradients_copy_nothing_even_after_one_with_them():
    cache, qkv = Cache("dense", 1), torch.randn(3, 1, 1, 20, 8, requires_grad=True)
    cache.extend(bytes(20))
    cache.attention(0, *qkv)
    (bucket,) = cache._buckets
    before = [*bucket.groups[0].stores[0], *bucket.groups[0].tracked[0]]
    for count in (2, 1, 1):
        with torch.no_grad():
            cache.extend(bytes(count))
            cache.attention(0, *qkv[..., :count, :])
    after = [*bucket.groups[0].stores[0], *bucket.groups[0].tracked[0]]
    assert list(map(id, before)) == list(map(id, after))
    assert bucket._fused_length == 24


def test_a_step_that_is_taken_back_leaves_no_spent_graph():
    cache, qkv = Cache("local", 1), torch.randn(3, 1, 1, 9, 8, requires_grad=True)
    cache.extend(bytes(9))
    cache.attention(0, *qkv.detach())
    grads = []
    for _ in range(2):
        cache.extend(bytes(9))
        grads += torch.autograd.grad(cache.attention(0, *qkv.sin()).sum(), qkv)
        cache.crop(9)
    assert torch.equal(*grads)
