"""Layers that reuse another layer's keys, and decoders inside a multimodal wrapper."""

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText

import gzattn.hf
from gzattn import GzattnError

pytestmark = pytest.mark.filterwarnings("ignore:only layers", "ignore:the method .* ignores")

CLUSTERS = {"cluster_span": 16, "open_share": 0.3, "dense_start": 24}
SPARSE = [("auto", CLUSTERS), ("lz", {"open_blocks": 1}), ("gzip-topk", {})]
WINDOWS = {"sliding_window": 9, "head_dim": 8}


@pytest.fixture
def sharing(tiny):
    sizes = {"global_head_dim": 8, "vocab_size_per_layer_input": 600, "num_hidden_layers": 4}
    kinds = ["sliding_attention", "full_attention"] * 2
    shared = {"num_kv_shared_layers": 2, "hidden_size_per_layer_input": 8}
    return tiny("gemma4_text", layer_types=kinds, **sizes, **shared, **WINDOWS)


def padded(subject):
    ids = torch.cat([subject.ids(60), subject.ids(60, 900)])
    real = (torch.arange(60) >= torch.tensor([[0], [11]])).long()
    return ids, {"attention_mask": real, "position_ids": (real.cumsum(1) - 1).relu()}


@pytest.mark.parametrize(("method", "settings"), [("dense", {}), *SPARSE])
def test_shared_keys_with_padding_few_logits_and_generation(sharing, same, method, settings):
    ids, given = padded(sharing)
    stock = sharing.logits(ids, **given)[:, 11:]
    sharing.enable(method, **settings)
    whole = sharing.logits(ids, **given)
    assert torch.allclose(whole[:, 11:], stock, atol=1e-4) == (method == "dense")
    for count in (1, 5):
        same(sharing.logits(ids, logits_to_keep=count, **given), whole[:, -count:])
    for cache in ("dynamic", "static"):
        real = given["attention_mask"]
        output = sharing.generate(ids, attention_mask=real, cache_implementation=cache)
        same(torch.stack(output.logits, 1)[1], sharing.logits(output.sequences[1:, 11:-1])[0, -6:])


def wrap(subject, kind):
    vision = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    vision |= {"num_attention_heads": 2, "image_size": 28, "patch_size": 14}
    options = {"mm_tokens_per_image": 4} if kind == "gemma3" else {"image_token_index": 599}
    text = subject.model.config.to_dict()
    config = AutoConfig.for_model(kind, text_config=text, vision_config=vision, **options)
    wrapper = AutoModelForImageTextToText.from_config(config).eval()
    wrapper.model.language_model.load_state_dict(subject.model.model.state_dict())
    wrapper.lm_head.load_state_dict(subject.model.lm_head.state_dict())
    return type(subject)(wrapper, subject.tokenizer)


@pytest.fixture
def gemma(tiny):
    return tiny("gemma3_text", layer_types=["sliding_attention", "full_attention"], **WINDOWS)


@pytest.mark.parametrize(("method", "settings"), SPARSE)
def test_text_through_a_wrapper_equals_the_bare_decoder(gemma, same, method, settings):
    wrapped, ids = wrap(gemma, "gemma3"), gemma.ids(60)
    for subject in (gemma, wrapped):
        subject.enable(method, **settings)
    same(wrapped.logits(ids), gemma.logits(ids))
    same(wrapped.logits(ids, token_type_ids=torch.zeros_like(ids)), gemma.logits(ids))
    for cache in ("dynamic", "static"):
        outputs = (
            x.generate(ids[:, :20], 12, cache_implementation=cache) for x in (wrapped, gemma)
        )
        same(*(torch.stack(output.logits) for output in outputs))
    if method != "auto":
        with pytest.raises(GzattnError, match="inputs_embeds"):  # the last call's ids are gone
            wrapped.logits(inputs_embeds=torch.zeros(1, 1, 32))


def test_a_wrapper_is_saved_and_loaded_by_name_and_its_vision_tower_stays(gemma, tmp_path):
    wrapped, ids = wrap(gemma, "gemma3"), gemma.ids(60)
    wrapped.enable("auto", **CLUSTERS)
    wrapped.model.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path, attn_implementation="gzattn")
    assert torch.equal(loaded(ids).logits, wrapped.model(ids).logits)
    assert loaded.model.vision_tower.config._attn_implementation == "sdpa"


@pytest.mark.parametrize("method", ["auto", "lz"])
def test_images_that_attend_causally_pass(llama, same, method):
    wrapped, ids = wrap(llama, "llava"), llama.ids(60).clamp(max=598)
    ids[:, 5:9] = 599
    given = {"input_ids": ids, "pixel_values": torch.randn(1, 3, 28, 28)}
    stock = wrapped.logits(**given)
    gzattn.hf.enable(wrapped.model, None, method, block_size=4, open_blocks=99, dense_start=8)
    same(wrapped.logits(**given), stock)
