"""The same mask on every Python, with the zlib-ng package standing in for a build that links it."""

import ctypes.util
import gzip
import hashlib
import types
import zlib

import pytest
import torch
from samples import prose
from zlib_ng import zlib_ng

from gzattn import GzattnWarning, build_mask
from gzattn.masks import deflate
from gzattn.masks.methods.base import literal_flags
from gzattn.masks.scorers import score_text

TEXT = prose(65536)

pytestmark = pytest.mark.skipif(
    "ng" in zlib.ZLIB_RUNTIME_VERSION, reason="the expected sizes come from a classic zlib"
)


@pytest.fixture
def install(monkeypatch):
    """Choose Python's zlib module and the path of the system's library."""

    def choose(module, system):
        monkeypatch.setattr(deflate, "zlib", module)
        monkeypatch.setattr(ctypes.util, "find_library", lambda name: system)
        deflate.gzip_compressor.cache_clear()

    yield choose
    deflate.gzip_compressor.cache_clear()


@pytest.fixture
def system_zlib():
    size = deflate._system_zlib()
    if size is None or size(TEXT[:128]) != len(gzip.compress(TEXT[:128], 1)):
        pytest.skip("this system has no classic zlib")
    return ctypes.util.find_library("z")


def agreement(scorer):
    """The share of blocks that get the flag that classic gzip gives them."""
    classic = score_text(TEXT, 128, lambda block: len(gzip.compress(block, 1)))
    return (literal_flags(score_text(TEXT, 128, scorer)) == literal_flags(classic)).mean()


def test_classic_zlib_is_recognised(install):
    install(zlib, None)
    compressor = deflate.gzip_compressor()
    assert compressor.name == "zlib"
    for block in (b"a", TEXT[:128], TEXT[:4096], bytes(range(256))):
        assert compressor.size(block) == len(gzip.compress(block, 1))


@pytest.mark.filterwarnings("error")
def test_a_zlib_ng_python_gets_the_exact_mask_from_the_systems_zlib(install, system_zlib):
    expected = build_mask(TEXT, "gzip-causal").to_blocks()
    install(zlib_ng, system_zlib)
    assert torch.equal(build_mask(TEXT, "gzip-causal").to_blocks(), expected)
    compressor = deflate.gzip_compressor()
    assert compressor.name == "zlib"
    noise = hashlib.shake_128(b"").digest(4096)  # grows when compressed
    for block in (b"\0", b"a\0b", noise[:16], noise):
        assert compressor.size(block) == len(gzip.compress(block, 1))


@pytest.mark.parametrize("system", [None, "/no/such/libz.so", ctypes.util.find_library("m")])
def test_without_a_classic_zlib_the_closest_sizes_are_used_and_named(install, system):
    install(zlib_ng, system)
    with pytest.warns(GzattnWarning, match="no classic zlib was found") as warned:
        build_mask(TEXT, "gzip-causal")
        name = deflate.gzip_compressor().name
    assert len(warned) == 1
    assert name.startswith("deflate9-")
    assert agreement("gzip") > 0.9
    assert agreement(lambda block: len(zlib_ng.compress(block, 1))) < 0.8


def test_a_system_library_that_is_zlib_ng_too_is_not_taken(install, monkeypatch):
    install(zlib_ng, None)
    monkeypatch.setattr(deflate, "_system_zlib", lambda name: deflate._python_zlib(1))
    with pytest.warns(GzattnWarning):
        assert deflate.gzip_compressor().name != "zlib"


def test_names_follow_behaviour_and_not_version_strings(install):
    def name(compress):
        install(types.SimpleNamespace(compress=compress, ZLIB_RUNTIME_VERSION="1.2.13"), None)
        with pytest.warns(GzattnWarning):
            return deflate.gzip_compressor().name

    assert name(zlib_ng.compress) == name(zlib_ng.compress)
    assert name(zlib_ng.compress) != name(lambda block, level: zlib_ng.compress(block, 1))


@pytest.mark.parametrize("name", ["zlib1", "zlib"])
def test_the_names_that_windows_gives_its_zlib_are_tried(name, install, system_zlib, monkeypatch):
    install(zlib_ng, None)
    monkeypatch.setattr(ctypes.util, "find_library", {"z": "/no/libz.so", name: system_zlib}.get)
    assert deflate.gzip_compressor().name == deflate.CLASSIC
