"""The method `auto`, and the ways in that transformers itself offers."""

import copy
import json
import subprocess
import sys
from unittest import mock

import pytest
import torch
from transformers import AttentionInterface, AutoConfig, AutoModelForCausalLM, DynamicCache

import gzattn.hf
from gzattn import GzattnError
from gzattn.hf.switch import settings_of
from gzattn.masks.finder import Finder


def defined_logits(subject, ids):
    """Dense rows, and then those of the reference back end."""
    masks = [gzattn.build_mask(ids, method, 1, block_size=4) for method in ("dense", "local")]
    options = {"summaries": True, "cluster_span": 16, "open_share": 0.3}

    def attend(module, q, k, v, attention_mask, scaling=None, **_):
        dense = gzattn.attention(q, k, v, masks[0], scaling, "reference")
        sparse = gzattn.attention(q, k, v, masks[1], scaling, "reference", **options)
        return torch.cat([dense[:, :, :24], sparse[:, :, 24:]], 2).transpose(1, 2), None

    AttentionInterface.register("defined", attend)
    twin = copy.deepcopy(subject.model)
    twin.set_attn_implementation("defined")
    return twin(ids).logits, twin


def test_auto_equals_its_definition_with_gradients(llama, same):
    ids = llama.ids(90)
    stock, (expected, twin) = llama.logits(ids), defined_logits(llama, ids)
    assert (expected - stock).abs().max() > 0.05
    llama.auto()
    found = llama.model(ids).logits
    same(found, expected)
    for logits in (found, expected):
        logits.square().mean().backward()
    same(*(model.model.layers[0].self_attn.k_proj.weight.grad for model in (llama.model, twin)))
    with torch.no_grad():  # where it reads single keys of a cluster
        expected = twin(ids).logits
    same(llama.logits(inputs_embeds=llama.model.get_input_embeddings()(ids)), expected)
    same(llama.logits(ids[:, :61]), expected[:, :61])


@pytest.mark.parametrize("cache", ["dynamic", "static"])
def test_a_short_input_gives_the_very_bits_of_the_stock_model(llama, cache):
    ids = torch.cat([llama.ids(40), llama.ids(40, 900)])
    options = {"attention_mask": (torch.arange(40) >= torch.tensor([[0], [7]])).long()}
    stock = llama.generate(ids, cache_implementation=cache, **options).logits
    gzattn.hf.enable(llama.model, method="auto")
    found = llama.generate(ids, cache_implementation=cache, **options).logits
    assert torch.equal(torch.stack(found), torch.stack(stock))


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cache_implementation": "static"},
        {"num_beams": 3},
        {"prompt_lookup_num_tokens": 3},
        {"prefill_chunk_size": 7},
    ],
    ids=str,
)
def test_generation_across_the_dense_start_clusters_each_span_once(
    llama, mode, options, spans_made
):
    llama.auto()
    ids, beams = llama.ids(10).repeat(1, 2), options.get("num_beams", 1)
    wanted = llama.generate(ids, 35, use_cache=False, num_beams=beams).sequences
    spans_made.clear()
    with mode():
        assert torch.equal(llama.generate(ids, 35, **options).sequences, wanted)
    # In each of two layers. A draft that completes a span and is rejected takes its page along.
    assert sum(spans_made) == 2 * (3 + ("prompt_lookup_num_tokens" in options))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_prompt_is_searched_and_summarised_once(llama, same, mode, spans_made):
    llama.enable("lz", cluster_span=16, open_share=0.3)
    ids = llama.ids(51)
    searched = mock.patch.object(Finder, "extend", autospec=True, side_effect=Finder.extend)
    with mode(), searched as extend:
        cache = llama.model(ids[:, :50]).past_key_values
        found = llama.logits(ids[:, 50:], past_key_values=cache)
    assert [len(call.args[1]) for call in extend.call_args_list] == [50, 1]
    assert sum(spans_made) == 2 * 3
    same(found, llama.logits(ids)[:, 50:])


def test_padded_and_packed_rows_count_from_their_own_start(llama, same):
    llama.auto()
    parts = [llama.ids(20), llama.ids(71, 900)]
    alone = torch.cat([llama.logits(part)[0] for part in parts])
    positions = torch.cat([torch.arange(20), torch.arange(71)])[None]
    same(llama.logits(torch.cat(parts, 1), position_ids=positions, use_cache=False)[0], alone)
    for side in ("left", "right"):
        ids = torch.nn.utils.rnn.pad_sequence([part[0] for part in parts], True, -1, side)
        real = ids >= 0
        positions = (real.cumsum(1) - 1).relu()
        same(llama.logits(ids.relu(), attention_mask=real, position_ids=positions)[real], alone)


def test_a_prefix_that_others_made_or_changed_serves(llama, same):
    llama.auto()
    ids, cache = llama.ids(70), DynamicCache()
    llama.logits(ids[:, :60], past_key_values=cache)
    for other in (DynamicCache(list(cache)), copy.deepcopy(cache)):
        same(llama.logits(ids[:, 60:], past_key_values=other), llama.logits(ids)[:, 60:])
    cache.layers[1].keys.mul_(0.5)
    same(*(llama.logits(ids[:, 60:], past_key_values=x) for x in (copy.deepcopy(cache), cache)))


def test_the_name_gzattn_gives_auto(llama, tmp_path):
    llama.model.save_pretrained(tmp_path)
    config = AutoConfig.from_pretrained(tmp_path)
    models = [
        AutoModelForCausalLM.from_pretrained(tmp_path, attn_implementation="gzattn"),
        type(llama.model).from_pretrained(tmp_path, attn_implementation="gzattn"),
        AutoModelForCausalLM.from_config(config, attn_implementation="gzattn"),
        copy.deepcopy(llama.model),
    ]
    models[-1].set_attn_implementation("gzattn")
    gzattn.hf.enable(llama.model, method="auto")
    assert [settings_of(model) for model in models] == [settings_of(llama.model)] * 4
    ids = llama.ids(2100)
    assert torch.equal(models[0](ids).logits, llama.model(ids).logits)
    models[-1].set_attn_implementation("sdpa")
    assert settings_of(models[-1]) is None
    gzattn.hf.disable(models[0])
    assert models[0].config._attn_implementation == "sdpa"


@pytest.mark.parametrize("method", ["auto", "lz", "gzip-topk"])
def test_saved_settings_come_back_by_name_and_leave_other_loads_alone(llama, tmp_path, method):
    ids = llama.ids(90)
    stock = llama.logits(ids)
    llama.auto() if method == "auto" else llama.enable(method)
    llama.model.save_pretrained(tmp_path)
    llama.tokenizer.save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path, attn_implementation="gzattn")
    assert torch.equal(loaded(ids).logits, llama.model(ids).logits)
    plain = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert torch.equal(plain(ids).logits, stock)
    plain.set_attn_implementation("gzattn")
    assert torch.equal(plain(ids).logits, loaded(ids).logits)
    stored = json.loads((tmp_path / "config.json").read_text())["gz_attention"]
    assert stored["method"] != "auto" and stored["version"] == 1  # so a new auto changes nothing


@pytest.mark.parametrize(
    ("change", "cause"), [({"version": 2}, "upgrade gzattn"), ({"scorer": None}, "scorer function")]
)
def test_stored_settings_that_cannot_be_restored_are_refused(llama, change, cause):
    llama.model.config.gz_attention = {"version": 1, "method": "gzip-topk"} | change
    with pytest.raises(GzattnError, match=cause):
        llama.model.set_attn_implementation("gzattn")
    assert llama.model.config._attn_implementation == "sdpa"


def test_a_scoring_method_needs_the_tokenizer_that_lies_beside_the_model(tiny, tmp_path):
    subject = tiny("gpt2")  # whose tokenizer loads from a folder without one, and is empty
    subject.enable()
    subject.model.save_pretrained(tmp_path / "part")
    with pytest.raises(GzattnError, match="needs the tokenizer"):
        AutoModelForCausalLM.from_pretrained(tmp_path / "part", attn_implementation="gzattn")
    subject.tokenizer.save_pretrained(tmp_path / "part")
    options = {"subfolder": "part", "attn_implementation": "gzattn"}
    loaded, ids = AutoModelForCausalLM.from_pretrained(tmp_path, **options), subject.ids(60)
    assert torch.equal(loaded(ids).logits, subject.logits(ids))


@pytest.mark.parametrize("switched", [False, True])
def test_a_request_by_name_leaves_the_model_alone_whose_config_it_uses(llama, switched):
    if switched:
        llama.auto()
    else:
        llama.model.set_attn_implementation("eager")
    ids, config = llama.ids(60), llama.model.config
    before = config._attn_implementation, config.to_dict(), llama.logits(ids).tolist()
    others = [AutoModelForCausalLM.from_config(config, attn_implementation="gzattn")]
    others.append(type(llama.model)(config))
    others[1].set_attn_implementation("gzattn")
    assert (config._attn_implementation, config.to_dict(), llama.logits(ids).tolist()) == before
    assert [settings_of(x)["dense_start"] for x in others] == [24 if switched else 2048] * 2


@pytest.mark.filterwarnings("ignore::gzattn.GzattnWarning")
def test_windows_keep_their_cap_when_the_name_is_set_again(tiny):
    subject = tiny("gemma2", head_dim=8, sliding_window=16, attn_logit_softcapping=0.2)
    subject.auto()
    ids = subject.ids(60)
    expected = subject.logits(ids)
    subject.model.set_attn_implementation("eager")
    subject.model.set_attn_implementation("gzattn")
    assert torch.equal(subject.logits(ids), expected)


def test_a_layer_that_adds_the_mask_itself_never_reads_the_future(llama):
    def forward(hidden_states, attention_mask=None, **_):
        scores = (hidden_states @ hidden_states.mT)[:, None] / 32
        scores = scores if attention_mask is None else scores + attention_mask
        return scores.softmax(3)[:, 0] @ hidden_states, None

    llama.model.set_attn_implementation("eager")
    llama.model.model.layers[1].self_attn.forward = forward
    ids = llama.ids(40)
    stock = llama.logits(ids[:, :20])
    llama.auto()
    assert torch.equal(llama.logits(ids[:, :20]), stock)
    with pytest.raises(GzattnError, match="applies the mask itself"):
        llama.logits(ids)


def test_a_pruning_cache_serves_across_a_dense_start(llama, same):
    gzattn.hf.enable(llama.model, method="local", block_size=4, dense_start=24)
    ids, cache = llama.ids(10), gzattn.hf.PruningCache(llama.model.config)
    llama.logits(ids[:, :5], cache=cache)
    assert not cache.in_use
    found, expected = llama.generate(ids, 30, cache=cache), llama.generate(ids, 30)
    same(torch.stack(found.logits), torch.stack(expected.logits))
    assert cache.layers[0].keys.shape[2] < 24
    gzattn.hf.enable(llama.model, method="local", block_size=4, dense_start=100)
    with pytest.raises(GzattnError, match="keys that were freed"):
        llama.logits(ids, cache=cache)


@pytest.mark.slow
def test_a_saved_folder_loads_without_gzattn(llama, tmp_path):
    llama.auto()
    llama.model.save_pretrained(tmp_path)
    program = (
        "import sys, torch, transformers; sys.modules['gzattn'] = None\n"
        "model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])\n"
        "print(model.config._attn_implementation, len(model(torch.ones(2, 50).long()).logits))"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.stdout == "sdpa 2\n", done.stderr


def test_continuous_batching_is_refused(llama):
    llama.auto()
    with pytest.raises(GzattnError, match="continuous batching"):
        llama.model.generate_batch([[1, 2, 3]])


def test_it_is_the_default(llama):
    gzattn.hf.enable(llama.model)
    assert settings_of(llama.model)["method"] == "auto"
