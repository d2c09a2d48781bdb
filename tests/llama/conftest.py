import functools

import pytest
from llama.support import write_model

import gzattn.llama


@pytest.fixture(scope="session")
def gguf_file(tmp_path_factory):
    @functools.cache
    def make(architecture="llama", **shape):
        return write_model(tmp_path_factory.mktemp("gguf") / "tiny.gguf", architecture, **shape)

    return make


@pytest.fixture(autouse=True)
def stock_afterwards():
    yield
    gzattn.llama.disable()
