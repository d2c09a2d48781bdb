import pytest
import torch
from transformers import LlamaConfig, LlamaModel

from gzattn import hf
from gzattn.auto import CUDA_DENSE_START
from gzattn.hf.stored import stock_length


@pytest.mark.parametrize(
    ("keywords", "on_cpu", "on_cuda"),
    [
        ({}, 2048, CUDA_DENSE_START),
        ({"dense_start": 512}, 512, 512),
        ({"backend": "triton"}, 2048, 2048),
        ({"method": "local", "dense_start": 2048}, 2048, 2048),
    ],
)
def test_only_the_default_dense_start_is_longer_on_cuda(keywords, on_cpu, on_cuda):
    sizes = {"hidden_size": 32, "intermediate_size": 8, "vocab_size": 8, "num_hidden_layers": 1}
    hf.enable(model := LlamaModel(LlamaConfig(num_attention_heads=2, **sizes)), **keywords)
    assert [stock_length(model.config, torch.device(x)) for x in ("cpu", "cuda")] == [
        on_cpu,
        on_cuda,
    ]
