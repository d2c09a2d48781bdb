"""The kernels run on a GPU if there is one, and otherwise in Triton's interpreter."""

import functools
import sys

import pytest
import torch

from gzattn.attention import triton

INTERPRETED = not torch.cuda.is_available()


@pytest.fixture(autouse=True)
def quick_interpreter(monkeypatch):
    """It patches all of triton.language for each nested call, where once per launch is enough."""
    if sys.platform != "linux":
        pytest.skip("Triton exists only for Linux")
    from triton.runtime import interpreter

    patch, launch = interpreter._patch_lang, interpreter.GridExecutor.__call__

    def call(*arguments, **options):
        monkeypatch.setattr(interpreter, "_patch_lang", functools.cache(patch))
        return launch(*arguments, **options)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", call)


@pytest.fixture
def device():
    return "cpu" if INTERPRETED else "cuda"


@pytest.fixture(params=[torch.float32, torch.float16, torch.bfloat16], ids=str)
def dtype(request):
    if request.param == torch.bfloat16 and (
        INTERPRETED or torch.cuda.get_device_capability()[0] < 8
    ):
        pytest.skip("bfloat16 needs a GPU of sm80 or later: Triton's interpreter gets it wrong")
    return request.param


@pytest.fixture
def untried(monkeypatch):
    """Leaves out the trials, which take the interpreter as long as the tests do."""
    if INTERPRETED:
        monkeypatch.setattr(triton, "_verdict", lambda *_: "")
