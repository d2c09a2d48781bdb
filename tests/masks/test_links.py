"""Links against their definition, written out the slow way."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import prose

from gzattn import GzattnError, GzattnWarning, _native, build_mask
from gzattn.masks.finder import Finder, SlowFinder, ladder

# Few symbols and repeated pieces give matches on every rung.
PIECES = st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=20), min_size=1, max_size=3)
TEXTS = PIECES.flatmap(lambda p: st.lists(st.sampled_from(p), min_size=1, max_size=8)).map(
    lambda pieces: [item for piece in pieces for item in piece]
)
SETTINGS = st.fixed_dictionaries(
    {
        "links": st.integers(1, 9),
        "min_match": st.sampled_from([1, 2, 3, 7, 16, 20, 32]),
        "reach": st.sampled_from([0, 0, 1, 5, 40]),
    }
)


def defined(x, links=8, min_match=3, reach=0):
    """For each position, its (link, length of the match) pairs."""
    rungs = [min_match] + [n for n in (1, 2, 3, 4, 5, 6, 8, 12, 16, 32) if n > min_match]
    rows = []
    for t in range(len(x)):
        found = []
        for e in range(max(t - reach, 0) if reach else 0, t):
            m = 0
            while m < 32 and m <= e and x[t - m] == x[e - m]:
                m += 1
            if m >= min_match:
                found.append((max(n for n in rungs if n <= m), e, m))
        rows.append([(e + 1, m) for _, e, m in sorted(found, reverse=True)[:links]])
    return rows


def padded(rows, links):
    return [[key for key, _ in row] + [-1] * (links - len(row)) for row in rows]


def test_the_example():
    links = build_mask(b"abcXabcYabc", "lz").to_links()
    assert links.dtype == torch.int64 and links[0, -1].tolist() == [7, 3, *[-1] * 6]


@given(TEXTS, SETTINGS, st.sampled_from([1, 256, 2**40 + 1, -(2**62)]))
def test_bytes_and_token_ids_follow_the_definition(text, settings, step):
    mask = build_mask(torch.tensor([text]) * step, "lz", **settings)
    assert mask.to_links()[0].tolist() == padded(defined(text, **settings), settings["links"])


@pytest.mark.parametrize("kind", ["python", "colliding bytes", "colliding tokens"])
@given(text=TEXTS, settings=SETTINGS, piece=st.sampled_from([1, 7, 1000]))
def test_every_finder_gives_the_same_in_any_pieces(kind, text, settings, piece):
    dtype = np.int64 if "tokens" in kind else np.uint8
    finder = Finder(**settings, dtype=dtype)
    given = (ladder(settings["min_match"]), settings["links"], settings["reach"] or 2**31)
    finder._finder = SlowFinder(*given) if kind == "python" else type(finder._finder)(*given, 0)
    found = []
    for start in range(0, len(text), piece):
        finder = copy.deepcopy(finder) if start == piece else finder
        keys, matches = finder.extend(np.array(text[start : start + piece], dtype))
        found += [
            list(zip(k[m > 0], m[m > 0], strict=True)) for k, m in zip(keys, matches, strict=True)
        ]
    assert found == defined(text, **settings)


def test_without_the_compiled_module_it_warns(monkeypatch):
    expected = build_mask(prose(500), "lz").to_links()
    monkeypatch.setattr(_native, "MISSING", "no kernel")
    with pytest.warns(GzattnWarning, match="no kernel.*slower"):
        assert torch.equal(build_mask(prose(500), "lz").to_links(), expected)


@pytest.mark.parametrize("period", [1, 2, 33])
def test_a_million_repeating_bytes(period):
    """A quadratic search would not end."""
    last = 1_000_000 - 1
    links = build_mask((bytes(range(period)) * 10**6)[: last + 1], "lz").layout.links[0, -1, 1:]
    assert links.tolist() == [last + 1 - n * period for n in range(1, 9)]


@given(TEXTS, st.integers(1, 9), st.booleans(), st.integers(0, 2), st.integers(0, 1))
def test_the_bias_and_the_density(text, heads, split, window, sinks):
    options = {"block_size": 4, "window": window, "sinks": sinks, "split_heads": split}
    mask, n = build_mask(bytes(text), "lz", heads, **options), len(text)
    local, linked, union = torch.full((3, n, n), -torch.inf)
    for t, row in enumerate(defined(text)):
        near = [s for s in range(t + 1) if t // 4 - s // 4 <= window or s // 4 < sinks]
        local[t, near] = union[t, near] = linked[t, t] = 0
        for key, m in row:
            linked[t, key], union[t, key] = 2 * math.log(m / 4), 0
    count = max(1, heads // 4)
    rows = [local] * (heads - count) + [linked] * count if split and heads > 1 else [union] * heads
    expected = torch.stack(rows)[None]
    assert torch.equal(mask.to_bias(), expected)
    assert mask.density == pytest.approx(expected.isfinite().sum() / (heads * n * (n + 1) / 2))


@given(TEXTS, st.sampled_from([1, 3, 10, 2**20]))
def test_a_link_past_the_fade_loses_weight_in_proportion_to_its_distance(text, fade):
    plain, faded = (build_mask(bytes(text), "lz", 2, fade=own).to_bias()[0] for own in (0, fade))
    for t, row in enumerate(defined(text)):
        for key, _ in row:
            plain[1, t, key] -= math.log(max((t - key) / fade, 1))
    torch.testing.assert_close(faded, plain)


def test_padding_has_no_links_and_other_methods_have_none():
    links = build_mask([b"abcabcabc", b"abcabc"], "lz").to_links()
    assert links[1, 5, 0] == 3 and (links[1, 6:] == -1).all()
    assert build_mask(b"abcabc", "local").to_links().shape == (1, 6, 0)


@pytest.mark.parametrize("reach", [0, 9, 300])
def test_the_control_has_as_many_links_to_random_earlier_positions(reach):
    real, control, again, other = (
        build_mask(prose(6000), method, reach=reach, min_match=1, seed=seed).to_links()[0]
        for method, seed in (("lz", 1), ("lz-random", 1), ("lz-random", 1), ("lz-random", 2))
    )
    assert torch.equal(control >= 0, real >= 0)
    assert torch.equal(control, again) and not torch.equal(control, other)
    own = torch.arange(6000)[:, None]
    shares = ((own - control - 0.5) / own.clamp(max=reach or 6000))[control >= 0]
    assert shares.min() > 0 and shares.max() < 1 and abs(shares.mean() - 0.5) < 0.02
    ordered = control.sort().values
    assert ((ordered.diff() > 0) | (ordered[:, 1:] < 0)).all()


@pytest.mark.parametrize(
    "bad", [{"links": 0}, {"min_match": 0}, {"min_match": 33}, {"reach": -1}, {"fade": -1}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(GzattnError, match=next(iter(bad))):
        build_mask(b"abc", "lz", **bad)


@pytest.mark.parametrize("kind", ["python", "bytes", "tokens", "colliding bytes"])
@given(steps=st.lists(st.tuples(TEXTS, st.integers(0, 60)), max_size=5), settings=SETTINGS)
def test_a_cropped_finder_gives_what_a_fresh_one_gives(kind, steps, settings):
    dtype = np.int64 if kind == "tokens" else np.uint8
    finder, text = Finder(**settings, dtype=dtype), np.empty(0, dtype)
    given = (ladder(settings["min_match"]), settings["links"], settings["reach"] or 2**31)
    if kind not in ("bytes", "tokens"):
        finder._finder = SlowFinder(*given) if kind == "python" else type(finder._finder)(*given, 0)
    for piece, back in steps:
        text = np.concatenate([text, np.array(piece, dtype)])
        fresh = Finder(**settings, dtype=dtype).extend(text)
        for found, expected in zip(finder.extend(text[-len(piece) :]), fresh, strict=True):
            assert np.array_equal(found, expected[-len(piece) :])
        text = text[: max(len(text) - back, 0)]
        finder.crop(len(text))
