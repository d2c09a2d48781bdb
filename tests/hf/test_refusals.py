import pytest
import torch
from transformers import AutoConfig, AutoModel, DynamicCache, StaticCache

import gzattn.hf
from gzattn import GzattnError, GzattnWarning
from gzattn.masks import limits


def refused(cause):
    return pytest.raises(GzattnError, match=rf"\A[^\n]*{cause}[^\n]*\Z")


@pytest.mark.parametrize(
    ("architecture", "changes", "cause"),
    [
        ("mistral", {"sliding_window": 8}, "sliding-window"),
        ("gpt2", {"add_cross_attention": True}, "cross-attention"),
        ("llama", {"is_causal": False}, "non-causal"),
        ("bert", {}, "non-causal"),
        ("bloom", {}, "AttentionInterface"),
    ],
)
def test_an_unsupported_model_is_refused_and_still_works(tiny, architecture, changes, cause):
    subject = tiny(architecture, **changes)
    ids = subject.ids(20)
    before = subject.logits(ids)
    with refused(cause):
        subject.enable()
    assert torch.equal(subject.logits(ids), before)


def test_a_sliding_window_that_only_the_mask_reveals_is_refused(tiny):
    subject = tiny("mistral", sliding_window=None)
    subject.enable()
    subject.model.config.sliding_window = 8
    with refused("sliding-window or chunked"):
        subject.logits(subject.ids(20))


def test_an_encoder_decoder_is_refused(llama):
    config = AutoConfig.for_model("t5", vocab_size=8, d_model=8, d_ff=8, num_layers=1)
    with refused("decoder-only"):
        gzattn.hf.enable(AutoModel.from_config(config), llama.tokenizer)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "zip"}, "unknown method"),
        ({"block_size": 0}, "block_size"),
        ({"open_blocks": -1}, "open_blocks"),
        ({"backend": "fast"}, "unknown backend"),
        ({"tokenizer": "gpt2", "method": "gzip-topk"}, "AutoTokenizer"),
        ({"model": "gpt2"}, "AutoModelForCausalLM"),
    ],
)
def test_bad_settings_leave_the_earlier_ones_in_force(llama, settings, cause):
    llama.enable()
    before = llama.logits(llama.ids(43))
    with refused(cause):
        gzattn.hf.enable(**{"model": llama.model, "tokenizer": llama.tokenizer} | settings)
    assert torch.equal(llama.logits(llama.ids(43)), before)


@pytest.mark.parametrize(
    ("architecture", "setting"), [("llama", "attention_dropout"), ("gpt2", "attn_pdrop")]
)
def test_attention_dropout_is_refused_in_training_only(tiny, architecture, setting):
    subject = tiny(architecture, **{setting: 0.1})
    subject.enable()
    assert subject.logits(subject.ids(9)).isfinite().all()
    with refused(f"attention dropout.*{setting}=0.0"):
        subject.model.train()(subject.ids(9))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"is_causal": False}, "non-causal"),
        ({"output_attentions": True}, "output_attentions"),
        ({"attention_mask": torch.ones(1, 1, 9, 18, dtype=torch.bool)}, "4D attention_mask"),
        ({"attention_mask": torch.ones(1, 9)}, "cached and new tokens"),
        ({"input_ids": None, "inputs_embeds": torch.zeros(1, 9, 32)}, "inputs_embeds"),
        ({"input_ids": torch.ones(2, 9, dtype=torch.long)}, "1 sequences but the input has 2"),
        ({"cu_seq_lens_q": torch.tensor([0, 4, 9])}, "cu_seq_lens_q"),
    ],
)
def test_a_refused_call_leaves_the_cache_usable(llama, same, arguments, cause):
    llama.enable()
    ids, cache = llama.ids(18), DynamicCache()
    llama.logits(ids[:, :9], cache=cache)
    with refused(cause):
        llama.logits(**{"input_ids": ids[:, 9:], "cache": cache} | arguments)
    same(llama.logits(ids[:, 9:], cache=cache), llama.logits(ids)[:, 9:])


@pytest.mark.parametrize(
    "option", ["sliding_window", "s_aux", "sinks", "position_bias", "block_indices"]
)
def test_an_option_that_only_the_layer_reveals_is_refused(llama, option):
    llama.enable()
    with refused("does not support"):
        llama.logits(llama.ids(9), **{option: 4})


@pytest.mark.parametrize(
    ("positions", "use_cache"), [([0, 1, 2, 3], False), ([0, 1, 0, 1], True), ([0, 1, 0, 1], None)]
)
def test_boundaries_that_would_be_ignored_are_refused(llama, positions, use_cache):
    llama.enable()
    packing = {"cu_seq_lens_q": torch.tensor([0, 2, 4]), "position_ids": torch.tensor([positions])}
    with refused("cu_seq_lens_q"):
        llama.logits(llama.ids(4), use_cache=use_cache, **packing)


def test_inputs_embeds_serve_a_method_that_scores_nothing(llama):
    llama.enable("local")
    ids = llama.ids(30)
    embeddings = llama.model.get_input_embeddings()(ids)
    assert torch.equal(llama.logits(inputs_embeds=embeddings), llama.logits(ids))


def test_a_cache_filled_by_the_stock_model_is_refused(llama):
    cache = DynamicCache()
    llama.logits(llama.ids(9), cache=cache)
    llama.enable()
    with refused("has not seen"):
        llama.logits(llama.ids(1), cache=cache)


def test_an_offloaded_cache_is_refused(llama):
    llama.enable()
    with refused("turn offloading off"):
        llama.logits(llama.ids(9), cache=DynamicCache(offloading=True))


def test_a_full_static_cache_is_refused(llama):
    llama.enable()
    with refused("9 tokens do not fit"):
        llama.logits(llama.ids(9), cache=StaticCache(llama.model.config, max_cache_len=8))


def test_the_papers_mask_cannot_continue_from_a_cache(llama):
    with pytest.warns(GzattnWarning):
        llama.enable("gzip")
    with refused("generate with gzip-causal"):
        llama.generate(llama.ids(9))


def test_a_call_that_goes_round_the_hooks_is_refused(llama):
    llama.enable()
    with refused("run it as model"):
        llama.model.model.forward(llama.ids(9))


def test_ids_that_the_tokenizer_lacks_draw_a_warning(tiny):
    subject = tiny("llama", vocab_size=700)
    subject.enable()
    with pytest.warns(GzattnWarning, match="ids that the tokenizer lacks"):
        assert subject.logits(torch.full((1, 30), 699)).isfinite().all()


@pytest.mark.filterwarnings("ignore:the method .* ignores")
@pytest.mark.parametrize("method", ["dense", "gzip-topk"])
def test_too_large_a_mask_is_refused_before_the_cache_changes(llama, same, monkeypatch, method):
    monkeypatch.setattr(limits, "MAX_EDGES", 60)
    llama.enable(method, block_size=3, top_k=9)
    ids, cache = llama.ids(3000), DynamicCache()
    with refused("block pairs"):
        llama.logits(ids)
    llama.logits(ids[:, :9], cache=cache)
    with refused("block pairs"):
        llama.logits(ids[:, 9:], cache=cache)
    same(llama.logits(ids[:, 9:20], cache=cache), llama.logits(ids[:, :20])[:, 9:])
    padded = (torch.arange(200) >= 180).long()[None]  # padding does not count
    llama.logits(ids[:, :200], attention_mask=padded, cache=DynamicCache())
    with refused("block pairs"):
        llama.generate(ids, cache_implementation="static")
    llama.generate(ids[:, :200], 2, attention_mask=padded, cache_implementation="static")
