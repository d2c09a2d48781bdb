"""Every mistake gets one line that names its cause."""

import sys

import numpy as np
import pytest
import torch
from samples import MASK_METHODS, prose

from gzattn import Cache, GzattnError, Mask, build_mask
from gzattn.masks import METHODS, limits

TEXT = prose(300)
LOWER = torch.ones(1, 2, 3, 3).bool().tril()


def message(function, *args, **kwargs):
    with pytest.raises(GzattnError) as caught:
        function(*args, **kwargs)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "data is empty"),
        ([], "data is empty"),
        ([b"", b""], "data is empty"),
        (torch.zeros(0, 5).long(), "data is empty"),
        (torch.zeros(2, 0).long(), "data is empty"),
        ("text", "holds str: call .encode()"),
        ([b"bytes", "text"], "holds str: call .encode()"),
        ([1, 2, 3], "holds int"),
        (None, "holds NoneType"),
        (torch.zeros(5).long(), "integer [batch, length], not int64 [5]"),
        (torch.zeros(1, 5), "not torch.float32"),
        (torch.zeros(1, 5).bfloat16(), "not torch.bfloat16"),
        (torch.zeros(1, 5).bool(), "not bool"),
        (torch.tensor([[0, 256]]), "ranges from 0 to 256"),
        (np.array([[-1, 3]]), "ranges from -1 to 3"),
    ],
)
def test_bad_data(data, cause):
    assert cause in message(build_mask, data, "gzip-causal")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "zip"}, "unknown method 'zip': choose from gzip, gzip-causal"),
        ({"method": "sbm"}, "sbm is learned inside a model"),
        ({"scorer": "lz4"}, "unknown scorer 'lz4': choose from gzip, zstd, brotli, hash"),
        ({"scorer": ["gzip"]}, "unknown scorer"),
        ({"heads": 0}, "heads must be between 1 and 4,096, not 0"),
        ({"heads": 4097}, "heads must be between 1 and 4,096"),
        ({"heads": True}, "heads must be an integer"),
        ({"block_size": 0}, "block_size must be between 1 and 4,096"),
        ({"block_size": 4097}, "block_size must be between 1 and 4,096"),
        ({"block_size": 128.0}, "block_size must be an integer"),
        ({"window": -1}, "window must be between 0 and"),
        ({"top_k": -1}, "top_k must be between 0 and"),
        ({"sinks": 2**26 + 1}, "sinks must be between 0 and 67,108,864"),
        ({"seed": -1}, "seed must be between 0 and"),
        ({"seed": 2**63}, "seed must be between 0 and"),
        ({"split_heads": "no"}, "split_heads must be true or false"),
        ({"lengths": 300}, "one entry for each of the 1 sequences"),
        ({"lengths": [1, 2]}, "one entry for each of the 1 sequences"),
        ({"lengths": [[1], [2, 3]]}, "one entry for each of the 1 sequences"),
        ({"lengths": [301]}, "lengths must be between 0 and 300"),
        ({"lengths": [1.5]}, "lengths must be an integer"),
        ({"lengths": [0]}, "lengths are all 0"),
    ],
    ids=str,
)
def test_bad_settings(settings, cause):
    assert cause in message(build_mask, TEXT, **{"method": "gzip-causal"} | settings)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 10**400, None, b"x\n" * 99, 1j])
def test_a_scorer_must_return_a_finite_number(value):
    scores = iter([1, value])
    found = message(build_mask, TEXT, "gzip-causal", scorer=lambda block: next(scores))
    assert "for block 1: it must be a finite number" in found
    assert len(found) < 120


@pytest.mark.parametrize(("scorer", "package"), [("zstd", "zstandard"), ("brotli", "brotli")])
def test_a_missing_scorer_names_its_package(monkeypatch, scorer, package):
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install {package}" in message(build_mask, TEXT, "gzip-causal", scorer=scorer)


@pytest.mark.parametrize(
    ("blocks", "length", "cause"),
    [
        (LOWER.float(), 300, "must be a bool tensor"),
        (None, 300, "this NoneType cannot become one"),
        ([[True], [True, True]], 300, "this list cannot become one"),
        (lambda i, j: i >= j, 300, "this function cannot become one"),
        (LOWER[0], 300, "[batch, heads, 3, 3], not [2, 3, 3]"),
        (LOWER[:0], 300, "not [0, 2, 3, 3]"),
        (LOWER, 256, "[batch, heads, 2, 2]"),
        (LOWER, 385, "[batch, heads, 4, 4]"),
        (LOWER, 0, "length must be between 1"),
        (torch.cat([LOWER, LOWER.mT]), 300, "above the diagonal"),
        (torch.cat([LOWER, LOWER.tril(-1)], 1), 300, "must attend to itself"),
    ],
)
def test_bad_patterns(blocks, length, cause):
    assert cause in message(Mask.from_blocks, blocks, length)


def test_a_method_must_be_named():
    choices = message(build_mask, TEXT).removeprefix("name a method: choose from ").split(", ")
    assert {*MASK_METHODS} <= {*choices} <= METHODS.keys() - {"sbm"}


def test_the_largest_length_block_size_and_heads():
    mask = build_mask(bytes(2**26), "local", 4096, block_size=4096)
    assert (mask.length, mask.heads) == (2**26, 4096)


def test_too_long_an_input_is_refused_before_it_is_scored():
    found = message(
        build_mask, bytes(2**26 + 1), "gzip", scorer=lambda block: pytest.fail("scored")
    )
    assert "between 1 and 67,108,864" in found


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *((m, {}) for m in MASK_METHODS if not METHODS[m].streams and m != "gzip-topk"),
        ("lz", {"window": 10**6}),
        ("local", {"window": 10**6}),
        ("local", {"sinks": 10**6}),
        ("gzip-topk", {"top_k": 10**6}),
    ],
    ids=str,
)
def test_too_many_edges_are_refused_before_they_are_listed(method, settings):
    text = bytes([0, 1]) * 40_000
    found = message(build_mask, text, method, block_size=1, scorer=sum, **settings)
    assert f"the limit is {limits.MAX_EDGES:,}" in found
    if METHODS[method].causal:
        cache, x = Cache(method, block_size=1, scorer=sum, **settings), torch.ones(1, 12, 2, 1)
        for start in (0, 2):
            assert message(cache.extend, text[start:]) == found
            assert sum(cache.lengths) == start
            cache.extend(text[:2])
            torch.testing.assert_close(cache.attention(0, x, x, x), x)


def test_a_row_of_a_cache_has_the_same_greatest_length():
    cache = Cache("local", block_size=4096)
    cache.extend([b"a", b"bc"])
    assert "67,108,864, not 67108865" in message(cache.extend, [b"a", bytes(2**26 - 1)])
    assert cache.lengths == (1, 2)
