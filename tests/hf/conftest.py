import os

import pytest
import torch
from samples import prose
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

import gzattn.hf
from gzattn.attention.clusters.pages import Pages

GPT2 = "openai-community/gpt2"
TINY = {
    "vocab_size": 600,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "initializer_range": 0.2,  # large enough that a wrong mask changes the logits plainly
    "pad_token_id": 0,
    "bos_token_id": 0,
    "eos_token_id": 0,
}


class Subject:
    """A model with its tokenizer."""

    def __init__(self, model, tokenizer):
        self.model, self.tokenizer = model, tokenizer

    def enable(self, method="gzip-topk", **settings):
        """With blocks so small that 40 tokens are sparse."""
        settings = {"block_size": 4, "top_k": 2} | settings
        gzattn.hf.enable(self.model, self.tokenizer, method, **settings)

    def auto(self, **settings):
        """Likewise, with spans of 16 after a dense start of 24."""
        small = {"block_size": 4, "cluster_span": 16, "open_share": 0.3, "dense_start": 24}
        gzattn.hf.enable(self.model, **small | settings)

    def steps(self, ids, cache, **options):
        """The logits of these tokens, fed one by one."""
        return torch.cat([self.logits(x, cache=cache, **options) for x in ids.split(1, 1)], 1)

    def ids(self, length, start=0):
        text = prose(8 * length, start).decode()
        return torch.tensor([self.tokenizer(text).input_ids[:length]])

    @torch.no_grad()
    def logits(self, *args, **kwargs):
        return self.model(*args, **kwargs).logits

    def generate(self, ids, tokens=6, **options):
        options = {"attention_mask": torch.ones_like(ids), "pad_token_id": 0} | options
        return self.model.generate(
            ids,
            min_new_tokens=tokens,
            max_new_tokens=tokens,
            return_dict_in_generate=True,
            output_logits=True,
            **options,
        )


def fetch(kind, **options):
    """GPT-2's model or tokenizer, from the cache or the hub. Under CI, failing to get it fails."""
    try:
        return kind.from_pretrained(GPT2, **options)
    except OSError as error:
        if os.environ.get("CI"):
            raise
        cause = str(error).partition("\n")[0]
        pytest.skip(f"needs {GPT2}, which is not cached and cannot be downloaded: {cause}")


@pytest.fixture(scope="package")
def gpt2_tokenizer():
    return fetch(AutoTokenizer)


@pytest.fixture(scope="package")
def small_tokenizer(gpt2_tokenizer):
    return gpt2_tokenizer.train_new_from_iterator([prose(20_000).decode()], TINY["vocab_size"])


@pytest.fixture(scope="package")
def gpt2_model():
    return fetch(AutoModelForCausalLM, attn_pdrop=0.0, embd_pdrop=0.0, resid_pdrop=0.0)


@pytest.fixture
def gpt2(gpt2_model, gpt2_tokenizer):
    yield Subject(gpt2_model, gpt2_tokenizer)
    gzattn.hf.disable(gpt2_model)
    gpt2_model.activation_checkpointing_disable()
    gpt2_model.eval().zero_grad()


@pytest.fixture
def tiny(small_tokenizer):
    """Makes a small, randomly initialised model of any architecture."""

    def make(architecture, **changes):
        config = AutoConfig.for_model(architecture, **TINY | changes)
        return Subject(AutoModelForCausalLM.from_config(config).eval(), small_tokenizer)

    return make


@pytest.fixture
def llama(tiny):
    return tiny("llama")


@pytest.fixture
def hybrid(tiny):
    """Each layer has both attention and recurrence."""
    mamba = {"d_ssm": 64, "d_state": 4, "n_heads": 4, "d_head": 16, "chunk_size": 8}
    return tiny("falcon_h1", **{f"mamba_{name}": size for name, size in mamba.items()})


@pytest.fixture
def spans_made(monkeypatch):
    """By each call of attention."""
    counts, room = [], Pages.room

    def counted(pages, k, span, *parts):
        tensors, made = room(pages, k, span, *parts)
        counts.append(k.shape[2] // span - made)
        return tensors, made

    monkeypatch.setattr(Pages, "room", counted)
    return counts


@pytest.fixture(params=["llama", "gpt2"])
def subject(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def same():
    """Equal to fp32 rounding, which grows with the largest value: GPT-2's logits pass 100."""

    def check(actual, expected):
        scale = expected.abs().max().item()
        torch.testing.assert_close(actual, expected, rtol=0, atol=2e-5 * scale)

    return check
