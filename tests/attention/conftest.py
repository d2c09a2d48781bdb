import pytest
import torch
from accuracy import INSTRUCTION_SETS

from gzattn.attention import native
from gzattn.attention.clusters import portable


@pytest.fixture(params=INSTRUCTION_SETS)
def isa(request, monkeypatch):
    """Forces each build, and skips those that this processor cannot run."""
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


@pytest.fixture
def several_chunks(monkeypatch):
    monkeypatch.setitem(portable._CHUNK_FLOATS, "cpu", 2**20)
