import pytest
import torch
from hf.conftest import fetch
from samples import prose
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, ByT5Tokenizer

SHAPE = {
    "vocab_size": 260,
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 8,
    "max_position_embeddings": 640,
    "initializer_range": 0.3,  # large enough that a wrong mask changes the logits plainly
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 1,
}


@pytest.fixture(scope="session")
def bytewise():
    """A tokenizer that needs no download."""
    return ByT5Tokenizer(extra_ids=0)


@pytest.fixture(scope="session")
def text():
    return prose(6000).decode()


@pytest.fixture(scope="session")
def make():
    def make(architecture="llama", **changes):
        torch.manual_seed(0)
        config = AutoConfig.for_model(architecture, **SHAPE | changes)
        return AutoModelForCausalLM.from_config(config).eval()

    return make


@pytest.fixture(scope="session")
def gpt2_tokenizer():
    return fetch(AutoTokenizer)
