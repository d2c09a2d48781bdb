import pytest
import torch

from gzattn.lm.model import ByteLM, ModelConfig

SMALL = {"dim": 32, "layers": 2, "heads": 4, "ffn": 48, "seq_len": 256, "block_size": 16}


@pytest.fixture
def make_model():
    """A small model in eval mode, with blocks short enough for every pattern to be sparse."""

    def make(seed=0, **settings):
        torch.manual_seed(seed)
        return ByteLM(ModelConfig(**SMALL | {"top_k": 2} | settings)).eval()

    return make
