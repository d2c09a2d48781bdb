"""What it says, what it leaves to llama.cpp, and what it refuses."""

import subprocess
import sys
from pathlib import Path

import pytest
from gguf import GGMLQuantizationType as Type
from llama.support import SPARSE, Session, gap, text

import gzattn.llama
from gzattn.errors import GzattnError
from gzattn.llama import backend
from gzattn.masks import MaskConfig

PROGRAM = """
import sys, gzattn.llama, llama_cpp
gzattn.llama.enable()
plain, window, alibi, sinks = sys.argv[1:]
for path, options in 2 * [
    (plain, {}), (window, {}), (alibi, {}), (sinks, {}), (plain, {"flash_attn": False}),
    (plain, {"type_k": 2}), (plain, {"type_k": 0}),
]:
    options = {"flash_attn": True, "n_threads_batch": 1, "verbose": False} | options
    llama_cpp.Llama(path, n_ctx=1024, **options).eval([5] * 700)
"""


def test_each_thing_is_said_once(gguf_file):
    paths = gguf_file(), gguf_file("gemma2", window=600), gguf_file("mpt"), gguf_file("gpt-oss")
    done = subprocess.run([sys.executable, "-c", PROGRAM, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    said = [line for line in done.stderr.splitlines() if line.startswith("gzattn: ")]
    words = ["active", "sliding window", "ALiBi", "sinks", "flash_attn=True", "q4_0", "f32"]
    assert len(said) == len(words) and all(map(str.__contains__, said, words))
    assert "OpenMP" not in said[0]


@pytest.mark.parametrize(
    ("architecture", "options"), [("mpt", {}), ("gpt-oss", {}), ("llama", {"type_k": Type.Q4_0})]
)
def test_what_stays_with_llama_cpp_is_stock(gguf_file, architecture, options):
    sessions = [Session(gguf_file(architecture), x, **options) for x in (None, SPARSE)]
    assert gap(*(session.feed((0, text(700))) for session in sessions)) == 0


def test_a_model_keeps_the_settings_that_it_was_loaded_with(gguf_file):
    stock, sparse, stock_again = (Session(gguf_file(), x) for x in (None, SPARSE, None))
    gzattn.llama.enable(dense_start=8192)
    first, second, third = (s.feed((0, text(700))) for s in (stock, sparse, stock_again))
    assert gap(first, third) == 0 and gap(first, second) > 0.1


def test_it_is_the_rule_of_auto():
    assert MaskConfig().window == backend.WINDOW


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(GzattnError, match="open_share must be above 0 and below 1"):
        gzattn.llama.enable(open_share=1)
    with pytest.raises(GzattnError, match="dense_start must be"):
        gzattn.llama.enable(dense_start=-1)
    monkeypatch.setenv("GZATTN_ISA", "sparc")
    with pytest.raises(GzattnError, match="no instruction set sparc"):
        gzattn.llama.enable()


def test_another_interface_is_refused(gguf_file):
    program = """
import ctypes, gzattn.llama, llama_cpp
first = llama_cpp.llama_cpp._lib.ggml_backend_reg_get
first.restype = ctypes.POINTER(ctypes.c_int)
first(ctypes.c_size_t(0))[0] = 4
gzattn.llama.enable()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1
    assert "with interface 4, and gzattn knows the back end interfaces 2 and 3" in done.stderr


def test_the_library_needs_no_python():
    contents = Path(backend.library_path()).read_bytes()
    assert b"gzattn_switch" in contents and b"PyErr" not in contents and b"torch" not in contents
