"""Moving a mask. The meta device stands in for a GPU: reading a value from it is an error."""

import gc
import pickle
import weakref

import pytest
import torch
from torch.utils import _pytree as pytree

import gzattn

TEXTS = [b"abcXabcYabc" * 6, b"to be or not to be" * 2]


def build():
    return gzattn.build_mask(TEXTS, "lz", heads=4, block_size=16)


def test_a_mask_that_is_there_already_is_not_copied():
    mask = build()
    assert mask.to("cpu") is mask.to(torch.device("cpu", 0), non_blocking=True) is mask


def test_each_device_gets_one_copy_and_the_way_back_is_free():
    mask = build()
    moved = mask.to("meta")
    assert moved.device.type == "meta" and all(x.is_meta for x in moved.layout.tensors)
    assert mask.layout.on("meta") is moved.layout
    assert moved.to("cpu").layout.indices is mask.layout.indices
    assert moved.layout.host.on("meta").indices is moved.layout.indices


def test_a_moved_mask_still_describes_itself():
    mask = build()
    moved = mask.to("meta")
    assert (repr(moved), moved.lengths) == (repr(mask), mask.lengths)
    assert moved.to_bias().is_meta and moved.to_blocks().is_meta and moved.to_links().is_meta
    assert torch.equal(pickle.loads(pickle.dumps(moved)).to_bias(), mask.to_bias())


@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
def test_attention_takes_a_mask_from_another_device(backend):
    mask, (q, k, v) = build(), torch.randn(3, 2, 4, 66, 8)
    got, want = (gzattn.attention(q, k, v, m, backend=backend) for m in (mask.to("meta"), mask))
    assert torch.equal(got, want)


def test_copies_are_freed_without_the_garbage_collector():
    gc.disable()
    try:
        mask = build()
        alive = [weakref.ref(x) for x in (mask.layout, mask.to("meta").layout.host.on("meta"))]
        del mask
        assert [ref() for ref in alive] == [None, None]
    finally:
        gc.enable()


def test_a_data_loader_pins_every_tensor_of_a_mask(monkeypatch):
    pinned = []
    monkeypatch.setattr(
        torch.Tensor, "pin_memory", lambda x: pinned.append(x.clone()) or pinned[-1]
    )
    mask = torch.utils.data._utils.pin_memory.pin_memory({"mask": build()})["mask"]
    assert [id(x) for x in pytree.tree_leaves(mask) if x.numel()] == list(map(id, pinned))
    assert torch.equal(mask.to_bias(), build().to_bias())
