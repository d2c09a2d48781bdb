"""save_cache and load_cache."""

import copy
from pathlib import Path

import pytest
import safetensors.torch
import torch
from transformers import AutoModelForCausalLM, DynamicCache, StaticCache

import gzattn.hf
from gzattn import GzattnError
from gzattn.hf import PruningCache, load_cache, save_cache

pytestmark = pytest.mark.filterwarnings("ignore:only layers")
WINDOWS = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 9}


@torch.no_grad()
def read(subject, ids, cache=None):
    return subject.model(ids, cache=cache).past_key_values


@pytest.fixture
def saved(llama, tmp_path):
    llama.auto()
    save_cache(read(llama, llama.ids(50)), path := tmp_path / "book.cache")
    return path


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("case", ["auto", "short", "int8", "lz", "windows", "hybrid", "bfloat16"])
def test_a_model_goes_on_from_the_file_as_from_the_cache(request, tiny, tmp_path, case, static):
    subject = tiny("ministral", head_dim=8, **WINDOWS) if case == "windows" else None
    subject = subject or request.getfixturevalue("hybrid" if case == "hybrid" else "llama")
    subject.model.to(torch.bfloat16 if case == "bfloat16" else torch.float32)
    subject.auto(cache_dtype="int8" if case == "int8" else None)
    if case == "lz":
        subject.enable("lz")
    ids, length = torch.cat([subject.ids(60), subject.ids(60, 900)]), 5 if case == "short" else 50
    cache = StaticCache(subject.model.config, max_cache_len=60) if static else None
    cache = read(subject, ids[:, :length], cache)
    wanted = subject.steps(ids[:, length : length + 10], copy.deepcopy(cache))
    save_cache(cache, path := tmp_path / "book.cache")
    loaded = load_cache(copy.deepcopy(subject.model), path)
    path.write_bytes(b"")  # nothing of it is still needed
    for own in (loaded, cache):
        found = subject.steps(ids[:, length : length + 10], own)
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-4)


def test_a_model_that_was_saved_and_loaded_is_the_same_model(llama, saved, tmp_path):
    llama.model.save_pretrained(tmp_path)
    twin = type(llama.model).from_pretrained(tmp_path)
    save_cache(load_cache(twin, saved), saved)
    assert load_cache(llama.model, saved).get_seq_length() == 50


def test_the_cache_of_another_model_is_refused(llama, tiny, saved):
    turned, narrow = copy.deepcopy(llama.model), copy.deepcopy(llama.model).bfloat16()
    turned.config.rope_parameters["rope_theta"] = 500.0
    for other, cause in [
        (tiny("llama").model, "other weights"),
        (narrow, "or dtype"),
        (turned, "another rope_parameters"),
        (tiny("llama", num_hidden_layers=3).model, "another num_hidden_layers"),
    ]:
        with pytest.raises(GzattnError, match=f"book.cache is the cache of another model.*{cause}"):
            load_cache(other, saved)


def test_the_cache_of_another_adapter_is_refused(llama, tmp_path):
    peft, path = pytest.importorskip("peft"), tmp_path / "book.cache"
    llama.auto()
    model = peft.get_peft_model(llama.model, config := peft.LoraConfig(target_modules=["k_proj"]))
    model.add_adapter("other", config)
    save_cache(read(llama, llama.ids(50)), path)
    with model.disable_adapter(), pytest.raises(GzattnError, match="adapters"):
        load_cache(model, path)
    assert load_cache(model, path).get_seq_length() == 50 and not path.stat().st_mode & 0o077
    model.set_adapter("other")
    with pytest.raises(GzattnError, match="adapters"):
        load_cache(model, path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: b"", "damaged"),
        (lambda x: x[:-1], "damaged"),
        (lambda x: x[:-1] + bytes([x[-1] ^ 1]), "checksum"),
        (lambda x: x.replace(b'length\\": 50', b'length\\": 49'), "checksum"),
        (lambda x: x.replace(b"F32", b"I32"), "checksum"),
        (lambda x: x.replace(b'"gzattn_cache":"1"', b'"gzattn_cache":"2"'), "upgrade gzattn"),
        (lambda x: safetensors.torch.save({"a": torch.ones(1)}), "no file of save_cache"),
    ],
)
def test_a_damaged_file_is_refused(llama, saved, change, cause):
    saved.write_bytes(change(saved.read_bytes()))
    with pytest.raises(GzattnError, match=f"book.cache.*{cause}"):
        load_cache(llama.model, saved)


def test_a_failed_save_leaves_the_earlier_file(llama, saved, monkeypatch):
    before, cache = saved.read_bytes(), read(llama, llama.ids(60))

    def fill_the_disk(tensors, path, metadata):
        Path(path).write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(safetensors.torch, "save_file", fill_the_disk)
    with pytest.raises(GzattnError, match=r"cannot write .*book.cache: No space"):
        save_cache(cache, saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_what_cannot_be_saved_or_read(llama, tmp_path):
    stock = read(llama, llama.ids(9))
    gzattn.hf.enable(llama.model)
    cache, path = read(llama, llama.ids(9)), tmp_path / "book.cache"
    for call, cause in [
        (lambda: save_cache(stock, path), "model is unknown"),
        (lambda: save_cache(DynamicCache(), path), "empty"),
        (lambda: save_cache(PruningCache(llama.model.config), path), "not this PruningCache"),
        (lambda: save_cache(cache, tmp_path), "cannot write"),
        (lambda: save_cache(cache, Path(__file__, "below")), "cannot write"),
        (lambda: load_cache(llama.model, path), "cannot read"),
        (lambda: load_cache(llama.model, tmp_path), "cannot read"),
    ]:
        with pytest.raises(GzattnError, match=cause):
            call()


def test_version_1_still_opens(same):
    folder = Path(__file__).parent / "version-1"
    model = AutoModelForCausalLM.from_pretrained(folder, attn_implementation="gzattn")
    ids, cache = torch.arange(41)[None] % 16, load_cache(model, folder / "prompt.cache")
    with torch.no_grad():
        same(model(ids[:, 40:], cache=cache).logits, model(ids).logits[:, 40:])
