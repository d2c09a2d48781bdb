"""The plans of all ranks, made in one process."""

import pytest
import torch
from attention.parallel.cases import LENGTH, MASKED, masks, random_sizes, seen, slices

import gzattn
from gzattn.attention import checks
from gzattn.attention.parallel.plan import plan


@pytest.mark.parametrize("method", MASKED)
def test_a_rank_gets_the_keys_that_it_reads_and_no_other(method):
    for number, mask in enumerate(masks(method)):
        sizes = [[1, 47, 1, 71, 83], random_sizes(4, method), [48, 53, 20, 82], [1, 202]][number]
        kv_heads, shards = [8, 2, 4, 1][number], slices(sizes)
        whole = mask.layout.widened(3, 8)
        plans = [plan(whole, kv_heads, sizes, n, torch.device("cpu")) for n in range(len(sizes))]
        # Each key is its own number, counted from 1.
        keys = torch.arange(1, 3 * kv_heads * LENGTH + 1).view(3, kv_heads, LENGTH)
        held = [
            torch.nn.functional.pad(keys[..., own], (ours.mask.length - size, 0))
            for own, size, ours in zip(shards, sizes, plans, strict=True)
        ]
        for rank, (own, ours) in enumerate(zip(shards, plans, strict=True)):
            parts = [
                x.flatten()[theirs.sent.rows.split(theirs.sent.counts)[rank]]
                for x, theirs in zip(held, plans, strict=True)
            ]
            assert list(map(len, parts)) == ours.received.counts
            wanted = keys[..., : own.start][seen(mask, kv_heads, own)]
            assert torch.equal(torch.cat(parts).sort().values, wanted)
            held[rank].view(-1)[ours.received.rows] = torch.cat(parts)

            assert checks._fault(ours.mask, sizes[rank]) == ""
            biases = ours.mask.bias(sizes[rank]), whole.bias(LENGTH)[:, :, own]
            compact, original = (
                (
                    x.repeat_interleave(8 // kv_heads, 1)[:, :, None].expand_as(bias)[finite],
                    bias[finite],
                )
                for x, bias in zip((held[rank], keys), biases, strict=True)
                for finite in [bias.isfinite()]
            )
            torch.testing.assert_close(compact, original, rtol=0, atol=0)


def test_a_group_must_be_a_process_group():
    x = torch.zeros(1, 1, 3, 4)
    with pytest.raises(gzattn.GzattnError, match=r"group must be a ProcessGroup.*not int"):
        gzattn.attention(x, x, x, gzattn.build_mask(b"abc", "local", 1), group=2)
