"""Grouped key heads, the number of link heads, and shards of the heads."""

import pytest
import torch
import torch.distributed as dist
from samples import prose

import gzattn
from gzattn import GzattnError, GzattnWarning, build_mask

TEXT = prose(200)


def lz(heads=12, **settings):
    return build_mask(TEXT, "lz", heads, block_size=16, **settings)


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({}, 3),
        ({"kv_heads": 4}, 3),
        ({"kv_heads": 3}, 4),
        ({"kv_heads": 2}, 6),
        ({"kv_heads": 4, "link_heads": 6}, 6),
        ({"link_heads": 12}, 12),
        ({"link_heads": 0}, 0),
    ],
)
def test_the_last_heads_see_links_and_the_others_the_window(settings, count):
    mask, (local, *_, linked) = lz(**settings), lz(4).to_bias()[0]
    assert mask.link_heads.tolist() == [False] * (12 - count) + [True] * count
    assert torch.equal(mask.to_bias()[0], torch.stack([local] * (12 - count) + [linked] * count))
    assert torch.equal(mask.to_links(), lz().to_links())


def test_heads_that_are_not_split_see_the_links_beside_the_window():
    local, both = lz(4).to_bias()[0, 0], lz(1).to_bias()[0, 0]
    assert torch.equal(lz(2, kv_heads=1).to_bias()[0], torch.stack([both, both]))
    mask = lz(3, link_heads=1, split_heads=False)
    assert torch.equal(mask.to_bias()[0], torch.stack([local, local, both]))


@pytest.mark.parametrize("method", ["gzip-causal", "local"])
def test_heads_that_share_a_key_head_share_a_pattern(method):
    grouped = build_mask(TEXT, method, 6, kv_heads=2, block_size=8)
    own = build_mask(TEXT, method, 2, block_size=8)
    assert torch.equal(grouped.to_blocks(), own.to_blocks().repeat_interleave(3, 1))
    assert not grouped.link_heads.any()


@pytest.mark.parametrize("backend", ["auto", "sdpa", "reference"])
@pytest.mark.parametrize("heads", [slice(0, 4), range(4, 8), [6, 7], torch.arange(8) > 1])
def test_a_shard_of_the_heads_gives_its_part_of_the_whole(backend, heads):
    mask, qkv = lz(8), torch.randn(3, 1, 8, len(TEXT), 8, requires_grad=True)
    shard = mask.select_heads(heads)
    assert torch.equal(shard.link_heads, mask.link_heads[heads])
    assert torch.equal(shard.to_votes().items, mask.to_votes().items)
    own = gzattn.attention(*qkv[:, :, heads], shard, backend=backend)
    whole = gzattn.attention(*qkv, mask, backend=backend)[:, heads]
    torch.testing.assert_close(own, whole)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), qkv) for x in (own, whole)))


@pytest.mark.parametrize("heads", [[12], [], slice(12, 14), 3, [0.5], None, [True], [11, 0]])
def test_a_bad_choice_of_heads_is_refused(heads):
    with pytest.raises(GzattnError, match="heads must"):
        lz().select_heads(heads)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"kv_heads": 5}, "must divide"),
        ({"kv_heads": 0}, "kv_heads must be between"),
        ({"link_heads": 13}, "link_heads must be between"),
        ({"link_heads": 1.0}, "link_heads must be an integer"),
        ({"kv_heads": 4, "link_heads": 1}, "a multiple of 3"),
    ],
)
def test_bad_numbers_of_heads_are_refused(settings, complaint):
    with pytest.raises(GzattnError, match=complaint):
        lz(**settings)


def test_a_method_without_links_says_that_it_ignores_link_heads():
    with pytest.warns(GzattnWarning, match="ignores link_heads"):
        assert not build_mask(TEXT, "local", link_heads=3).link_heads.any()


@pytest.mark.slow
@pytest.mark.parametrize("dim", [0, 1])
def test_a_dtensor_is_refused_with_the_remedy(dim):
    from torch.distributed.tensor import DTensor, Shard, init_device_mesh

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        local = torch.randn(1, 12, len(TEXT), 8)
        x = DTensor.from_local(local, init_device_mesh("cpu", (1,)), [Shard(dim)])
        with pytest.raises(GzattnError, match=r"q is a DTensor.*select_heads"):
            gzattn.attention(x, x, x, lz())
    finally:
        dist.destroy_process_group()
