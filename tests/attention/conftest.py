import pytest
import torch

from gzattn.attention import native


@pytest.fixture(params=native.instruction_sets())
def isa(request, monkeypatch):
    """Forces each build that this processor can run."""
    monkeypatch.setenv("GZATTN_ISA", request.param)
    assert native.instruction_set() == request.param


@pytest.fixture(params=["native", "sdpa"])
def backend(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.bfloat16, torch.float16], ids=str)
def dtype(request):
    return request.param


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
