"""Under `auto`, a cache is right whatever is done to it, and keeps its pages where it can."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from safetensors.torch import load, save
from transformers import AttentionInterface, Cache, DynamicCache, QuantizedCache, StaticCache
from transformers.cache_utils import CacheLayerMixin, DynamicLayer

import gzattn.hf
from gzattn import GzattnError, GzattnWarning
from gzattn.hf import interface

pytestmark = pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
KINDS = ["dynamic", "static"]


def filled(subject, ids, kind="dynamic"):
    config = subject.model.config
    cache = StaticCache(config, max_cache_len=99) if kind == "static" else DynamicCache()
    subject.logits(ids, cache=cache)
    return cache


def rebuilt(cache):
    """A stock cache with copies of its keys and values."""
    length, twin = int(cache.get_seq_length()), copy.deepcopy(cache)
    return DynamicCache([(x.keys[:, :, :length], x.values[:, :, :length]) for x in twin.layers])


def dense():
    return pytest.warns(GzattnWarning, match="decoding attends densely")


@pytest.mark.parametrize(
    "change",
    [
        lambda cache: cache.crop(-20),
        lambda cache: cache.reorder_cache(torch.tensor([1, 1])),
        lambda cache: (cache.batch_repeat_interleave(2), cache.batch_select_indices([3, 0])),
        lambda cache: [layer.keys for layer in cache.layers],
    ],
    ids=["crop", "reorder", "select", "read"],
)
def test_gradients_reach_the_prompt_through_a_changed_cache(llama, same, change):
    ids = torch.cat([llama.ids(90), llama.ids(90, 900)])

    def gradient():
        cache = llama.model(ids[:, :60]).past_key_values
        change(cache)
        loss = llama.model(ids[:, 60:], cache=cache).logits.square().mean()
        return torch.autograd.grad(loss, llama.model.model.layers[0].self_attn.k_proj.weight)[0]

    stock = gradient()
    llama.auto(open_share=1e-30)  # which opens every cluster
    same(gradient(), stock)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "view",
    [lambda x: x, lambda x: x.data, lambda x: torch.from_numpy(x.numpy())],
    ids=["plain", "data", "numpy"],
)
def test_any_write_to_the_tensors_counts(llama, same, mode, kind, view):
    llama.auto()
    ids = llama.ids(70)
    with mode():
        cache = filled(llama, ids[:, :60], kind)
        for layer in cache.layers:
            view(layer.values)[:, :, 5:40] = 0
        wanted = llama.steps(ids[:, 60:], rebuilt(cache))
        same(llama.steps(ids[:, 60:], cache), wanted)
    assert (wanted - llama.logits(ids)[:, 60:]).abs().max() > 0.5


def test_a_static_tensor_that_is_kept_may_be_written_to_at_any_time(llama, same):
    ids, cache = llama.ids(90), StaticCache(llama.model.config, max_cache_len=99)
    cache.early_initialization(1, 2, 8, torch.float32, "cpu")
    kept = [layer.values.numpy() for layer in cache.layers]
    llama.auto(open_share=0.9)
    llama.logits(ids[:, :50], cache=cache)
    for n in range(2):
        kept[n][:, :, 5:40] = 0
    wanted = llama.logits(ids[:, 50:51], cache=rebuilt(cache))
    same(llama.logits(ids[:, 50:51], cache=cache), wanted)
    with dense():
        llama.steps(ids[:, 51:53], cache)
        kept.clear()
        llama.steps(ids[:, 53:70], cache)
    wanted = llama.steps(ids[:, 70:], rebuilt(cache))
    same(llama.steps(ids[:, 70:], cache), wanted)  # sparse again


def test_a_write_between_the_cache_and_attention_counts(llama, same):
    llama.auto()
    ids = llama.ids(61)
    caches = [filled(llama, ids[:, :60]) for _ in range(2)]
    for layer in caches[0].layers:
        layer.values[:, :, 5:40] = 0
    wanted = llama.logits(ids[:, 60:], cache=caches[0])

    def erasing(module, q, k, v, *args, **kwargs):
        v[:, :, 5:40] = 0
        return interface.attend(module, q, k, v, *args, **kwargs)

    AttentionInterface.register("gzattn", erasing)
    try:
        same(llama.logits(ids[:, 60:], cache=caches[1]), wanted)
    finally:
        AttentionInterface.register("gzattn", interface.attend)


def test_reading_the_tensors_at_every_step_clusters_once_and_then_says_so(llama, spans_made):
    llama.auto()
    ids = llama.ids(60)
    cache = filled(llama, ids[:, :50])
    with dense():
        for token in ids[:, 50:].split(1, 1):
            tensors = {f"{n}.{i}": x for n, own in enumerate(cache) for i, x in enumerate(own[:2])}
            assert torch.equal(load(save(tensors))["1.0"], cache.layers[1].keys)
            llama.logits(token, cache=cache)
    assert sum(spans_made) == 2 * 3 * 2


def test_an_offloaded_cache_is_read_only_after_its_wait(llama, same, monkeypatch):
    pending = []

    def prefetch(layer):  # on a side stream, so it lands only when the default stream waits
        for name in ("keys", "values") if layer.is_initialized else ():
            pending.append((torch.zeros_like(getattr(layer, name)), getattr(layer, name)))
            setattr(layer, name, pending[-1][0])

    def wait(stream):
        while pending:
            torch.Tensor.copy_(*pending.pop())

    monkeypatch.setattr(CacheLayerMixin, "prefetch", prefetch)
    monkeypatch.setattr(torch, "Stream", mock.MagicMock)
    monkeypatch.setattr(torch.cuda, "default_stream", lambda _: mock.Mock(wait_stream=wait))
    ids = llama.ids(50)
    stock = llama.generate(ids).logits
    llama.auto(open_share=1e-30)
    with torch.inference_mode(), dense():
        found = llama.generate(ids, cache_implementation="offloaded").logits
    same(torch.stack(found), torch.stack(stock))


class OwnLayer(DynamicLayer):
    pass


@pytest.mark.parametrize(
    ("architecture", "changes", "make"),
    [
        ("diffllama", {}, lambda config: None),
        ("deepseek_v3", {"num_key_value_heads": 4, "kv_lora_rank": 8}, lambda config: None),
        ("llama", {}, lambda config: QuantizedCache("fp8", config)),
        ("llama", {}, lambda config: Cache(layer_class_to_replicate=OwnLayer)),
    ],
    ids=["derived", "latent", "quantised", "subclass"],
)
def test_steps_without_pages_are_dense(tiny, same, spans_made, architecture, changes, make):
    subject = tiny(architecture, **changes)
    ids = subject.ids(55)
    subject.auto()
    with torch.no_grad():
        cache = subject.model(ids[:, :50], cache=make(subject.model.config)).past_key_values
    twin = copy.deepcopy(cache)
    spans_made.clear()
    with dense():
        found = subject.steps(ids[:, 50:], cache)
    assert not sum(spans_made)
    gzattn.hf.disable(subject.model)
    same(found, subject.steps(ids[:, 50:], twin))


@pytest.mark.parametrize("options", [{}, {"cache_implementation": "static"}, {"num_beams": 2}])
def test_a_hybrid_model_clusters_each_span_once(hybrid, spans_made, options):
    hybrid.auto()
    ids = hybrid.ids(40)
    found = hybrid.generate(ids, 12, **options).sequences
    assert sum(spans_made) == 2 * 3
    beams = options.get("num_beams", 1)
    assert torch.equal(found, hybrid.generate(ids, 12, use_cache=False, num_beams=beams).sequences)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_pages_follow_copies_rows_and_crops_in_inference_mode(llama, same, spans_made, kind, clone):
    llama.auto()
    ids = torch.cat([llama.ids(70), llama.ids(70, 900)])
    real = torch.arange(70) >= torch.tensor([[0], [5]])
    wanted = llama.logits(ids, attention_mask=real).flip(0)[:, 45:]
    with torch.inference_mode():
        cache = StaticCache(llama.model.config, 70) if kind == "static" else DynamicCache()
        llama.logits(ids[:, :45], attention_mask=real[:, :45], cache=cache)
        llama.logits(ids[:, :15], attention_mask=real[:, :60], cache=cache)
        cache = clone(cache)
        cache.crop(-15)
        cache.reorder_cache(torch.tensor([1, 0]))
        spans_made.clear()
        same(llama.logits(ids.flip(0)[:, 45:], attention_mask=real.flip(0), cache=cache), wanted)
    assert sum(spans_made) == 2 * 2 * 2  # layers, rows, and spans from the crop on


def test_a_static_cache_whose_length_is_set_by_hand(llama, same):
    llama.auto()
    cache, ids = filled(llama, llama.ids(60, 900), "static"), llama.ids(60)
    for layer in cache.layers:
        layer.cumulative_length.zero_()
    llama.logits(ids[:, :20], cache=cache)
    same(llama.logits(ids[:, 20:], cache=cache), llama.logits(ids)[:, 20:])


def storages(x):
    """The size of each that can be reached from `x`, by its address."""
    if isinstance(x, torch.Tensor):
        return {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes()}
    x = getattr(x, "__dict__", x)
    parts = x.values() if isinstance(x, dict) else x if isinstance(x, list | tuple) else ()
    return {address: size for part in parts for address, size in storages(part).items()}


@pytest.mark.parametrize(("cache_dtype", "most"), [(None, 1.15), ("int8", 0.4)])
def test_the_memory_of_a_cache(tiny, cache_dtype, most):
    subject = tiny("llama", head_dim=64, num_hidden_layers=1, num_attention_heads=2)
    gzattn.hf.enable(subject.model, cache_dtype=cache_dtype)
    cache = subject.generate(subject.ids(1024).repeat(1, 3), 2).past_key_values
    assert 0.8 * most < sum(storages(cache.layers).values()) / (2 * 2 * 3073 * 64 * 4) <= most


@pytest.mark.parametrize("cache_dtype", ["int8", torch.bfloat16])
def test_a_narrow_cache(tiny, same, tmp_path, cache_dtype):
    subject = tiny("llama", head_dim=40, initializer_range=0.1)
    ids = subject.ids(70)
    subject.auto(open_share=1e-30)
    wide = subject.logits(ids)
    subject.auto(open_share=1e-30, cache_dtype=cache_dtype)
    whole = subject.logits(ids)
    assert 1e-4 < (whole - wide).norm() / wide.norm() < 0.03
    for kind in KINDS:
        cache = filled(subject, ids[:, :10], kind)
        found = subject.steps(ids[:, 10:], cache)
        assert (found - whole[:, 10:]).norm() / whole.norm() < 2e-3  # a rounding may go either way
    subject.model.save_pretrained(tmp_path)
    loaded = type(subject.model).from_pretrained(tmp_path, attn_implementation="gzattn")
    with torch.no_grad():
        assert torch.equal(loaded(ids).logits, whole)
    gzattn.hf.disable(subject.model)  # which widens the cache again
    cache.crop(-1)
    assert (subject.logits(ids[:, -1:], cache=cache) - wide[:, -1:]).abs().max() < 0.1


def test_what_a_narrow_cache_refuses(tiny, llama):
    latent, derived = tiny("deepseek_v3", num_key_value_heads=4), tiny("diffllama")
    ids, fp8 = llama.ids(30), QuantizedCache("fp8", llama.model.config)
    for subject in (llama, derived):
        subject.auto(cache_dtype="int8")
    for call, cause in [
        (lambda: llama.auto(cache_dtype="int4"), "one of int8"),
        (lambda: llama.auto(method="lz", cache_dtype="int8"), 'needs the method "auto"'),
        (lambda: latent.auto(cache_dtype="int8"), "latent attention"),
        (lambda: derived.logits(ids), "transforms its cached keys"),
        (lambda: llama.logits(ids, cache=fp8), "quantised cache"),
        (lambda: llama.model(ids), "no gradients"),
    ]:
        with pytest.raises(GzattnError, match=cause):
            call()
