"""Every method against a slow, obvious statement of it that shares no code with the package."""

import gzip
import hashlib
import itertools
from fractions import Fraction

import brotli
import numpy as np
import pytest
import torch
import zstandard
from hypothesis import given
from hypothesis import settings as effort
from hypothesis import strategies as st
from samples import prose

from gzattn import build_mask

CAUSAL = ["gzip-causal", "gzip-topk", "local", "longformer", "bigbird", "dense"]
METHODS = ["gzip", "literal", *CAUSAL]
SCORERS = {
    "gzip": lambda block: len(gzip.compress(block, 1)),
    "zstd": lambda block: len(zstandard.compress(block, 3)),
    "brotli": lambda block: len(brotli.compress(block, quality=5)),
    "hash": lambda block: int.from_bytes(hashlib.blake2b(block, digest_size=4).digest(), "little"),
}


def defined(
    text, method, heads, block_size=128, window=1, scorer="gzip", top_k=8, sinks=0,
    split_heads=True, seed=42,
):  # fmt: skip
    """bool [heads, blocks, blocks]. BigBird's random blocks are left out: see `check`."""
    blocks = [text[start : start + block_size] for start in range(0, len(text), block_size)]
    score = SCORERS.get(scorer, scorer)
    size = [Fraction(score(block)) for block in blocks if len(block) == block_size]
    literal = [s * len(size) > sum(size) for s in size] + [False]
    flag = [size[j] * (j + 1) > sum(size[: j + 1]) for j in range(len(size))]
    w = 4 if method == "longformer" else window

    def far(i):
        distant = [j for j in range(i) if i - j > w]
        if method == "gzip":
            return [j for j in distant if literal[i] and literal[j]]
        if method == "gzip-causal":
            return [j for j in distant if flag[i - 1] and flag[j]]
        if method == "gzip-topk":
            candidates = [j for j in distant if j >= sinks]
            return sorted(candidates, key=lambda j: (size[j], j), reverse=True)[:top_k]
        if method == "literal":
            return [j for j in range(i) if literal[i] and literal[j]]
        if method in ("longformer", "bigbird"):
            return [j for j in range(i) if i % 8 == 0 or j % 8 == 0]
        return list(range(i)) if method == "dense" else []

    split = split_heads and method in ("gzip", "gzip-causal", "gzip-topk")
    table = np.zeros((heads, len(blocks), len(blocks)), dtype=bool)
    for i in range(len(blocks)):
        near = [] if method == "literal" else [j for j in range(i) if i - j <= w]
        distant = far(i)
        for head in range(heads):
            if split and head < heads // 2:
                keys = near
            elif split and head < heads // 2 + heads // 4:
                keys = distant
            else:
                keys = near + distant
            table[head, i, [i, *keys, *range(min(sinks, i))]] = True
    return torch.from_numpy(table)


def check(found, text, method, heads, **settings):
    expected = defined(text, method, heads, **settings)
    if method != "bigbird":
        assert torch.equal(found, expected)
        return
    # Six more blocks per row, or all that are left, and the same ones in every head.
    unseen = (~expected).tril()
    assert torch.equal(found & ~unseen, expected)
    assert torch.equal((found & unseen).sum(-1), unseen.sum(-1).clamp(max=6))
    assert (found == found[0]).all()


@st.composite
def texts(draw, least=1):
    """Prose, noise and runs, so that scores both vary and tie."""
    piece = st.one_of(
        st.builds(prose, st.integers(1, 150), st.integers(0, 50_000)),
        st.binary(min_size=1, max_size=40),
        st.builds(bytes.__mul__, st.binary(min_size=1, max_size=3), st.integers(1, 30)),
    )
    return b"".join(draw(st.lists(piece, min_size=least, max_size=6)))


settings = st.fixed_dictionaries(
    {
        "heads": st.integers(1, 9),
        "block_size": st.sampled_from([7, 8, 16, 33]),
        "window": st.integers(0, 5),
        "top_k": st.integers(0, 5),
        "sinks": st.integers(0, 3),
        "split_heads": st.booleans(),
        "scorer": st.sampled_from(["gzip", "hash"]),
        "seed": st.integers(0, 2**63 - 1),
    }
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("length", [1, 127, 128, 129, 256, 385, 1025, 8192])
def test_defaults(method, length):
    text = prose(length)
    check(build_mask(text, method).to_blocks()[0], text, method, 12)


@pytest.mark.parametrize("method", METHODS)
@effort(max_examples=25)
@given(text=texts(), settings=settings)
def test_any_text_and_settings(method, text, settings):
    check(build_mask(text, method, **settings).to_blocks()[0], text, method, **settings)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "settings", [{"block_size": 1}, {"window": 99}, {"top_k": 99}, {"sinks": 99}], ids=str
)
def test_extreme_settings(method, settings):
    text, settings = prose(61), {"block_size": 4, "scorer": "hash"} | settings
    check(build_mask(text, method, 4, **settings).to_blocks()[0], text, method, 4, **settings)


@pytest.mark.parametrize("method", ["gzip", "gzip-causal", "gzip-topk", "literal"])
@pytest.mark.parametrize(
    "scorer",
    [
        *SCORERS,
        pytest.param(lambda block: len(set(block)), id="integer"),
        pytest.param(lambda block: -len(set(block)) / 128, id="negative-float"),
        pytest.param(lambda block: sum(block) * 2**50, id="huge"),
        pytest.param(lambda block: 0.5, id="constant"),
    ],
)
def test_scorers(method, scorer):
    text = prose(5000)
    check(build_mask(text, method, 4, scorer=scorer).to_blocks()[0], text, method, 4, scorer=scorer)


@given(
    st.lists(texts(least=0), min_size=1, max_size=3), texts(), st.sampled_from(METHODS), settings
)
def test_each_sequence_of_a_batch_has_its_own_mask(others, text, method, settings):
    batch = [*others, text]
    mask = build_mask(batch, method, **settings)
    assert mask.lengths == tuple(map(len, batch))
    assert mask.length == max(mask.lengths)
    for table, row in zip(mask.to_blocks(), batch, strict=True):
        used = -(-len(row) // settings["block_size"])
        check(table[:, :used, :used], row, method, **settings)
        assert (table[:, used:] == torch.eye(table.shape[1], dtype=torch.bool)[used:]).all()


@pytest.mark.parametrize("method", METHODS)
def test_cached_patterns_follow_every_setting(method):
    """In a row, so that each call meets what the earlier ones left, around the window's edge."""
    changes = [{}, {"window": 0}, {"window": 3}, {"sinks": 2}, {"split_heads": False}, {"heads": 2}]
    for change, length in itertools.product(changes, [4, 5, 8, 9, 12, 16, 17, 20, 21]):
        settings = {"heads": 4, "block_size": 4, "scorer": "hash"} | change
        text = prose(length, 100 * length)
        check(build_mask(text, method, **settings).to_blocks()[0], text, method, **settings)


def test_cached_patterns_follow_the_seed_and_are_not_shared():
    first, other = (build_mask(bytes(40), "bigbird", block_size=1, seed=seed) for seed in (1, 2))
    expected = first.to_blocks()
    assert not torch.equal(other.to_blocks(), expected)
    first.layout.indices.zero_()
    assert torch.equal(build_mask(bytes(40), "bigbird", block_size=1, seed=1).to_blocks(), expected)


def test_a_short_text_beside_one_too_long_to_remember():
    short, settings = prose(4), {"block_size": 2, "scorer": "hash"}
    table = build_mask([short, prose(1100)], "gzip", 4, **settings).to_blocks()
    check(table[0, :, :2, :2], short, "gzip", 4, **settings)


def test_a_text_within_the_window_is_not_scored():
    scored = []
    for length in (256, 257):
        build_mask(
            prose(length), "gzip-causal", scorer=lambda block, n=length: scored.append(n) or 0
        )
    assert scored == [257, 257]


def test_a_partial_block_is_never_literal_and_not_in_the_mean():
    def first_byte(block):
        return block[0]

    text = bytes([3, 0, 1, 0, 3, 0, 1, 0, 255])  # with 255 in the mean, 3 would not be above it
    table = build_mask(text, "literal", 1, block_size=2, scorer=first_byte).to_blocks()[0, 0]
    assert table.tril(-1).nonzero().tolist() == [[2, 0]]


def test_top_k_ties_go_to_the_later_block():
    table = build_mask(b"a" * 1280, "gzip-topk", 4, top_k=2).to_blocks()[0, 2]
    assert table[9].nonzero().flatten().tolist() == [6, 7, 9]


def rows_survive(method, text, other, cut, settings):
    """Whether the rows of the first `cut` bytes stay when `other` replaces all later bytes."""
    rows = -(-cut // settings["block_size"])
    before, after = (
        build_mask(data, method, **settings).to_blocks()[..., :rows, :rows]
        for data in (text, text[:cut] + other)
    )
    return torch.equal(before, after)


@pytest.mark.parametrize("method", CAUSAL)
@effort(max_examples=25)
@given(text=texts(), other=texts(least=0), settings=settings, data=st.data())
def test_causal_methods_ignore_later_bytes(method, text, other, settings, data):
    assert rows_survive(method, text, other, data.draw(st.integers(1, len(text))), settings)


@pytest.mark.parametrize("method", METHODS)
def test_only_the_papers_methods_read_the_future(method):
    survive = rows_survive(method, prose(4096), b"a" * 2048, 2000, {"block_size": 128})
    assert survive == (method in CAUSAL)


def test_a_block_that_leaves_the_top_k_never_returns():
    table = build_mask(prose(20_000), "gzip-topk", 4, top_k=3).to_blocks()[0, 2].tril(-2)
    entries = (table[1:] & ~table[:-1]).sum(0)
    assert entries.max() == 1
    assert entries.sum() > 3
