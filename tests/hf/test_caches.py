"""Decoding keeps its state up to date, and notices what others do to the cache."""

import copy
import pickle
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from transformers import DynamicCache, StaticCache

import gzattn.hf
from gzattn import GzattnError
from gzattn.hf import PruningCache
from gzattn.masks.finder import Finder

BOTH = {"method": "local", "summaries": True, "open_blocks": 1}


def steps(subject, ids, cache, first, size=1):
    """The logits from position `first` on, after what the cache holds."""
    parts = ids[:, first:].split(size, 1)
    return torch.cat([subject.logits(part, cache=cache) for part in parts], 1)


def filled(subject, ids, kind="dynamic", room=80):
    """By a prefill and two steps."""
    config = subject.model.config
    cache = StaticCache(config, max_cache_len=room) if kind == "static" else DynamicCache()
    subject.logits(ids[:, :-2], cache=cache)
    steps(subject, ids, cache, ids.shape[1] - 2)
    return cache


def two_rows(subject, length):
    return torch.cat([subject.ids(length), subject.ids(length, 900)])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("kind", "size", "settings"),
    [
        ("dynamic", 1, {}),
        ("static", 1, {}),
        ("dynamic", 7, {"split_heads": True}),
        ("dynamic", 3, {"backend": "sdpa"}),
        ("dynamic", 5, {"method": "lz-random", "block_size": 1}),
    ],
)
def test_steps_equal_one_pass(llama, same, mode, kind, size, settings):
    llama.enable(**{"method": "lz", "open_blocks": 2} | settings)
    ids = two_rows(llama, 60)
    with mode():
        cache = filled(llama, ids[:, :21], kind)
        found = steps(llama, ids[:, :50], cache, 21, size)
    with mode() if kind == "static" else torch.no_grad():  # a static cache cannot leave its mode
        rest = steps(llama, ids, cache, 50, size)
    same(torch.cat([found, rest], 1), llama.logits(ids)[:, 21:])


@pytest.mark.parametrize(
    "options",
    [{"num_beams": 3}, {"prompt_lookup_num_tokens": 3}, {"prefill_chunk_size": 7}],
    ids=str,
)
def test_generation_under_lz(llama, options):
    llama.enable("lz", open_blocks=1)
    ids, beams = llama.ids(20).repeat(1, 2), options.get("num_beams", 1)
    wanted = llama.generate(ids, 12, use_cache=False, num_beams=beams).sequences
    assert torch.equal(llama.generate(ids, 12, **options).sequences, wanted)


@pytest.mark.parametrize("method", ["lz", "gzip-topk"])
def test_padding_on_either_side_of_each_call(llama, same, method):
    llama.enable(method, open_blocks=1)
    ids, cache = two_rows(llama, 70), DynamicCache()
    real = torch.ones_like(ids, dtype=torch.bool)
    real[0, :6] = real[1, 25:30] = real[0, 42:52] = False
    positions, parts = (real.cumsum(1) - 1).relu(), []
    for part in torch.arange(70).split([30, 10, 10, 1, 9, 10]):
        given = {"attention_mask": real[:, : part[-1] + 1], "position_ids": positions[:, part]}
        parts.append(llama.logits(ids[:, part], cache=cache, **given))
    for row, found, own in zip(ids, torch.cat(parts, 1), real, strict=True):
        same(found[own], llama.logits(row[own][None])[0])


@pytest.mark.parametrize("kind", ["dynamic", "static"])
@torch.inference_mode()
def test_a_step_copies_and_rebuilds_nothing_and_reads_only_what_it_needs(llama, same, kind):
    llama.enable("lz", open_blocks=0, min_match=32)
    ids = llama.ids(410)
    cache = filled(llama, ids[:, :400], kind, 410)
    stores = [layer.store for layer in cache.layers[:2]]
    addresses = [store.read()[0].data_ptr() for store in stores]
    for x in (x for store in stores for x in store.read()):
        x.numpy()[:, :, 9:32] = torch.nan  # behind the store's back
    with mock.patch.object(Finder, "extend", autospec=True, side_effect=Finder.extend) as extend:
        found = steps(llama, ids, cache, 400)
    assert [len(call.args[1]) for call in extend.call_args_list] == [1] * 10
    assert [store.read()[0].data_ptr() for store in stores] == addresses
    same(found, llama.logits(ids)[:, 400:])


def test_a_cache_outgrows_its_room_and_leaves_old_views_alone(llama, same):
    llama.enable("lz")
    ids = llama.ids(200)
    cache = filled(llama, ids[:, :30])
    view, before = cache.layers[0].keys, cache.layers[0].keys.clone()
    cache.crop(-10)
    other = torch.cat([ids[:, :20], llama.ids(180, 900)], 1)
    same(steps(llama, other, cache, 20, 9), llama.logits(other)[:, 20:])
    assert torch.equal(view, before)


def shallow(cache):
    other = copy.copy(cache)
    other.layers = [copy.copy(layer) for layer in cache.layers]
    return other


@pytest.mark.parametrize("clone", [copy.deepcopy, shallow, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_go_their_own_ways(llama, same, clone):
    llama.enable("lz", open_blocks=1)
    ids = llama.ids(50)
    other = torch.cat([ids[:, :30], llama.ids(20, 900)], 1)
    cache = filled(llama, ids[:, :30])
    branches = [(ids, cache), (other, clone(cache))]
    for first in (30, 40):
        for text, own in branches:
            found = steps(llama, text[:, : first + 10], own, first)
            same(found, llama.logits(text)[:, first : first + 10])


def swap_rows(layers, in_place):
    for layer in layers:
        for name in ("keys", "values"):
            x = getattr(layer, name)
            x.copy_(x.flip(0)) if in_place else setattr(layer, name, x.flip(0))


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("kind", ["dynamic", "static"])
@pytest.mark.parametrize("settings", [{"method": "lz", "open_blocks": 1}, BOTH], ids=str)
def test_rows_reordered_from_outside(llama, same, settings, kind, in_place):
    llama.enable(**settings)
    ids = two_rows(llama, 50)
    with torch.inference_mode():
        cache = filled(llama, ids[:, :40], kind)
        swap_rows(cache.layers, in_place)
        same(steps(llama, ids.flip(0), cache, 40), llama.logits(ids.flip(0))[:, 40:])
        if settings != BOTH:
            swap_rows(cache.layers[:2], in_place)
            with pytest.raises(GzattnError, match="rewritten without them"):
                llama.logits(ids[:, :1], cache=cache)


def evict(layers, columns):
    for layer in layers:
        layer.keys, layer.values = layer.keys[:, :, columns], layer.values[:, :, columns]


@pytest.mark.parametrize("method", ["lz", "gzip-topk", "dense"])
@pytest.mark.parametrize("layer", [0, 1])
def test_uneven_layers_are_refused(llama, method, layer):
    llama.enable(method)
    cache = filled(llama, llama.ids(40))
    evict([cache.layers[layer]], slice(12, None))
    with pytest.raises(GzattnError, match=r"unequal numbers of tokens, \[28, 40\]"):
        llama.logits(llama.ids(1), cache=cache)


def test_eviction_must_take_the_ids_along_unless_it_only_crops(llama, same):
    ids, last = llama.ids(41), {"position_ids": torch.tensor([[40]])}
    stock = filled(llama, ids[:, :40])
    evict(stock.layers, slice(12, None))
    wanted = llama.logits(ids[:, 40:], cache=stock, **last)
    llama.enable("lz", open_blocks=99)
    caches = [filled(llama, ids[:, :40]) for _ in range(3)]
    evict(caches[0].layers, slice(12, None))
    same(llama.logits(ids[:, 40:], cache=caches[0], **last), wanted)
    evict(caches[1].layers[:2], slice(12, None))
    with pytest.raises(GzattnError, match="evicted"):
        llama.logits(ids[:, 40:], cache=caches[1], **last)
    evict(caches[2].layers[:2], slice(25))
    same(steps(llama, ids, caches[2], 25), llama.logits(ids)[:, 25:])


def test_a_rebuilt_cache_or_a_tuned_prefix_needs_a_method_without_ids(llama, same):
    llama.enable(**BOTH)
    ids = llama.ids(50)
    rebuilt = DynamicCache(list(filled(llama, ids[:, :40])))
    same(steps(llama, ids, rebuilt, 40), llama.logits(ids)[:, 40:])
    llama.enable("lz")
    with pytest.raises(GzattnError, match="prefix tuning"):
        llama.logits(ids[:, :1], cache=rebuilt)


def test_a_hook_that_rewrites_the_cache_during_a_call(llama, same):
    llama.enable(**BOTH)
    ids = llama.ids(42)
    cache = filled(llama, ids[:, :40])

    def halve(*_):
        cache.layers[1].keys.mul_(0.5)

    with llama.model.model.layers[1].register_forward_hook(halve):
        steps(llama, ids[:, :41], cache, 40)
    same(*(steps(llama, ids, own, 41) for own in (copy.deepcopy(cache), cache)))


def test_a_cast_must_spare_the_ids(llama, same):
    llama.enable("lz", open_blocks=1)
    ids = llama.ids(50)
    caches = [filled(llama, ids[:, :40]) for _ in range(2)]
    for layer in caches[0].layers[:2] + caches[1].layers:
        layer.keys, layer.values = (x.bfloat16().float() for x in (layer.keys, layer.values))
    assert llama.logits(ids[:, 40:], cache=caches[0]).isfinite().all()
    with pytest.raises(GzattnError, match=r"token ids .* were cast"):
        llama.logits(ids[:, 40:], cache=caches[1])


def test_layers_with_both_attention_and_recurrence(hybrid, same):
    subject = hybrid
    subject.enable("lz", open_blocks=1)
    for cache in ("dynamic", "static"):
        output = subject.generate(subject.ids(30), cache_implementation=cache)
        same(torch.stack(output.logits, 1), subject.logits(output.sequences[:, :-1])[:, -6:])
    with pytest.raises(GzattnError, match="cannot free the keys"):
        PruningCache(subject.model.config)


def test_masking_a_cached_token_takes_effect(llama, same):
    llama.enable("lz", open_blocks=1)
    ids = llama.ids(41)
    cache = filled(llama, ids[:, :40])
    mask = torch.ones_like(ids).index_fill(1, torch.tensor([9]), 0)
    caches = (copy.deepcopy(cache), cache)  # a copy derives everything again
    same(*(llama.logits(ids[:, 40:], cache=own, attention_mask=mask) for own in caches))


@pytest.mark.parametrize(
    ("settings", "blocks"),
    [({"method": "local"}, 3), ({"split_heads": True}, 5), ({"method": "gzip-causal"}, 22)],
    ids=str,
)
@pytest.mark.parametrize("size", [1, 9])
def test_a_pruning_cache_gives_the_same_logits_from_a_few_blocks(
    llama, same, settings, blocks, size
):
    llama.enable(**settings)
    ids, cache = two_rows(llama, 102), PruningCache(llama.model.config)
    llama.logits(ids[:, :40], cache=cache)
    same(steps(llama, ids, cache, 40, size), llama.logits(ids)[:, 40:])
    assert cache.get_seq_length() == 102
    assert all(layer.keys.shape[2] <= 4 * blocks for layer in cache.layers[:2])


def test_a_pruning_cache_under_beams_and_padding(llama, same):
    llama.enable()
    ids = torch.cat([F.pad(llama.ids(10), (33, 0), value=-1), llama.ids(43, 900)])
    options = {"attention_mask": (ids >= 0).long(), "num_beams": 2}
    cache = PruningCache(llama.model.config)
    pruned = llama.generate(ids.relu(), 25, cache=cache, **options)
    same(torch.stack(pruned.logits), torch.stack(llama.generate(ids.relu(), 25, **options).logits))
    assert cache.layers[0].keys.shape[2] <= 28


@pytest.mark.parametrize("method", ["local", "gzip-topk"])
def test_a_pruning_cache_is_reordered_only_by_its_own_methods(llama, same, method):
    llama.enable(method)
    ids, cache = two_rows(llama, 43), PruningCache(llama.model.config)
    real = torch.arange(43) >= torch.tensor([[0], [6]])
    llama.logits(ids[:, :42], attention_mask=real[:, :42], cache=cache)
    swapped, cropped = copy.deepcopy(cache), copy.deepcopy(cache)
    cache.batch_repeat_interleave(2)
    cache.batch_select_indices(torch.tensor([2, 1]))
    ids, real = ids.flip(0), real.flip(0)
    found = llama.logits(ids[:, 42:], attention_mask=real, cache=cache)
    same(found, llama.logits(ids, attention_mask=real)[:, 42:])
    swap_rows(swapped.layers, in_place=False)
    evict(cropped.layers, slice(-5))
    for changed in (swapped, cropped):
        with pytest.raises(GzattnError, match="no longer knows which tokens"):
            llama.logits(ids[:, 42:], attention_mask=real, cache=changed)


def test_a_pruning_cache_refuses_whatever_needs_freed_keys(llama):
    llama.enable()
    ids, cache = llama.ids(60), PruningCache(llama.model.config)
    llama.logits(ids, cache=cache)
    with pytest.raises(GzattnError, match="cannot be cropped"):
        cache.crop(-1)
    for change, cause in [
        (lambda: llama.enable("lz"), "may read any key"),
        (lambda: llama.enable(window=9), "has freed a block"),
        (lambda: gzattn.hf.disable(llama.model), "only a model under"),
    ]:
        change()
        with pytest.raises(GzattnError, match=cause):
            llama.logits(ids[:, :1], cache=copy.deepcopy(cache))
