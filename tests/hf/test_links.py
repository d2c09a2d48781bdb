"""Links, summaries and opened blocks, and layers that keep their own attention."""

import pytest
import torch
import torch.nn.functional as F
from transformers import AttentionInterface

import gzattn
import gzattn.hf
from gzattn import GzattnError, GzattnWarning

LZ = {"method": "lz", "sinks": 1, "split_heads": False, "min_match": 1}


def defined_logits(subject, ids, block_size=4, **options):
    """With the reference back end as the stock model's attention."""
    mask = gzattn.build_mask(ids, heads=1, block_size=block_size, **LZ)

    def attend(module, q, k, v, attention_mask, scaling=None, **_):
        out = gzattn.attention(q, k, v, mask, scaling, "reference", **options)
        return out.transpose(1, 2), None

    AttentionInterface.register("defined", attend)
    subject.model.set_attn_implementation("defined")
    logits = subject.model(ids).logits
    subject.model.set_attn_implementation("sdpa")
    return logits


def test_the_defaults_of_lz(llama, same):
    ids = llama.ids(400)
    expected = defined_logits(llama, ids, 32, summaries=True, open_blocks=4)
    assert gzattn.hf.enable(llama.model, llama.tokenizer, method="lz") == [0, 1]
    same(llama.logits(ids), expected)


@pytest.mark.parametrize(("summaries", "count"), [(True, 1), (False, 2), (True, 0), (False, 0)])
def test_each_part_can_be_set_and_has_its_gradients(llama, same, summaries, count):
    ids, options = llama.ids(70), {"summaries": summaries, "open_blocks": count}
    expected = defined_logits(llama, ids, **options)
    llama.enable("lz", **options)
    found = llama.model(ids).logits
    same(found, expected)
    weight = llama.model.model.layers[0].self_attn.k_proj.weight
    same(*(torch.autograd.grad(x.square().mean(), weight)[0] for x in (found, expected)))


def test_padded_and_packed_sequences_equal_their_runs_alone(llama, same):
    llama.enable("lz")
    parts = [llama.ids(48), llama.ids(61, 900)]
    alone = torch.cat([llama.logits(part)[0] for part in parts])
    positions = torch.cat([torch.arange(48), torch.arange(61)])[None]
    same(llama.logits(torch.cat(parts, 1), position_ids=positions, use_cache=False)[0], alone)
    for side in ("left", "right"):
        ids = torch.nn.utils.rnn.pad_sequence([part[0] for part in parts], True, -1, side)
        real = ids >= 0
        positions = (real.cumsum(1) - 1).relu()
        same(llama.logits(ids.relu(), attention_mask=real, position_ids=positions)[real], alone)


MIXED = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 9, "head_dim": 8}
MIXED_MODELS = [
    ("gemma3_text", MIXED),
    ("gemma2", MIXED | {"attn_logit_softcapping": 0.05}),
    ("ministral", MIXED),
    ("qwen2", MIXED | {"use_sliding_window": True}),
]


@pytest.mark.filterwarnings("ignore:the model caps")
@pytest.mark.parametrize(("architecture", "changes"), MIXED_MODELS)
def test_sliding_layers_keep_their_attention(tiny, same, architecture, changes):
    subject = tiny(architecture, **changes)
    ids, query, key = subject.ids(43), torch.arange(43)[:, None], torch.arange(43)
    seen = {"full_attention": (query // 4 - key // 4 <= 1) | (key < 4)}
    seen["sliding_attention"] = query - key < 9
    masks = {kind: torch.where(own.tril(), 0, -1e9)[None, None] for kind, own in seen.items()}
    dense, local = subject.logits(ids), subject.logits(ids, attention_mask=masks)
    assert (dense - local).abs().max() > 0.01
    with pytest.warns(GzattnWarning, match=r"only layers \[1\] are switched"):
        subject.enable("local")
        same(subject.logits(ids), local)
        subject.enable("lz", open_blocks=99)
        same(subject.logits(ids), dense)
        subject.enable("lz", open_blocks=1)
    for cache in ("dynamic", "static"):
        output = subject.generate(ids[:, :30], cache_implementation=cache)
        same(torch.stack(output.logits, 1), subject.logits(output.sequences[:, :-1])[:, -6:])
    gzattn.hf.disable(subject.model)
    assert torch.equal(subject.logits(ids), dense)


@pytest.mark.filterwarnings("ignore:only layers")
def test_recurrent_layers_stay(tiny, same):
    subject = tiny("lfm2", layer_types=["conv", "full_attention"])
    ids = subject.ids(30)
    stock = torch.stack(subject.generate(ids).logits)
    assert gzattn.hf.enable(subject.model, subject.tokenizer, "lz", block_size=8) == [1]
    same(torch.stack(subject.generate(ids).logits), stock)


def test_soft_capping_is_announced_and_has_no_gradient(tiny):
    subject = tiny("gemma2", layer_types=["full_attention"] * 2, head_dim=8)
    with pytest.warns(GzattnWarning, match="slower sdpa"):
        subject.enable()
    ids = subject.ids(20)
    loss = F.cross_entropy(subject.model(ids).logits[0], ids[0])
    with pytest.raises(GzattnError, match="training through soft-capped"):
        loss.backward()
