"""gzattn.Cache gives what one call on the whole sequences gives."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CAUSAL_METHODS, prose

from gzattn import Cache, GzattnError, attention, build_mask
from gzattn.masks import METHODS
from gzattn.masks.finder import Finder

pytestmark = pytest.mark.filterwarnings("ignore:the method .* ignores")


class Follower:
    """Keeps every row's whole history beside a cache, and holds each step to the reference."""

    def __init__(self, method, batch, heads=4, kv_heads=4, options=None, **mask):
        self.method, self.heads, self.kv_heads = method, heads, kv_heads
        self.options, self.mask = options or {}, {"block_size": 3, "min_match": 1} | mask
        self.cache = Cache(method, heads, rewind=4, **self.options, **self.mask)
        self.rows = [[] for _ in range(batch)]  # of (id, q, k, v), each with two layers

    def step(self, lengths):
        batch, width = len(lengths), max(lengths)
        ids = torch.randint(4, (batch, width))
        q, k, v = (torch.randn(2, batch, n, width, 8) for n in (self.heads, *[self.kv_heads] * 2))
        self.cache.extend(ids, lengths)
        for row, (own, count) in enumerate(zip(self.rows, lengths, strict=True)):
            own += [(ids[row, n], *(x[:, row, :, n] for x in (q, k, v))) for n in range(count)]
        out = torch.stack([self.cache.attention(n, q[n], k[n], v[n]) for n in range(2)])
        assert self.cache.lengths == tuple(map(len, self.rows))
        for row, (own, count) in enumerate(zip(self.rows, lengths, strict=True)):
            assert not out[:, row, :, count:].any()
            if count:
                text, *qkv = zip(*own, strict=True)
                mask = build_mask(torch.stack(text)[None], self.method, self.heads, **self.mask)
                qkv = (torch.stack(x, 2) for x in qkv)
                whole = attention(*qkv, mask, backend="reference", **self.options)
                torch.testing.assert_close(out[:, row, :, :count], whole[:, :, -count:])

    def select(self, rows):
        self.cache.select(rows)
        self.rows = [self.rows[row][:] for row in rows]

    def crop(self, lengths):
        self.cache.crop(lengths)
        self.rows = [own[:length] for own, length in zip(self.rows, lengths, strict=True)]


@pytest.mark.parametrize("method", CAUSAL_METHODS)
@settings(max_examples=12)
@given(data=st.data())
def test_any_pieces_selections_and_crops_equal_one_call(method, data):
    small = st.integers(0, 2)
    mask = {"window": small, "sinks": small, "top_k": small, "split_heads": st.booleans()}
    mask |= {"reach": st.sampled_from([0, 7]), "fade": st.sampled_from([0, 5])}
    heads = data.draw(st.sampled_from([(4, 4), (6, 2), (8, 4), (5, 1)]))
    blocks = {"summaries": True, "open_blocks": 1}
    clusters = {"summaries": True, "cluster_span": 12, "open_share": 0.4}
    options = data.draw(st.sampled_from([{}, {}, blocks, clusters]))
    mask = data.draw(st.fixed_dictionaries(mask))
    own = Follower(method, data.draw(st.integers(1, 3)), *heads, options, scorer="hash", **mask)
    for _ in range(9):
        batch, count = len(own.rows), data.draw(st.sampled_from([1, 1, 2, 7, 20]))
        ragged = [count, *(data.draw(st.integers(0, count)) for _ in range(batch - 1))]
        lengths = data.draw(st.sampled_from([[count] * batch] * 3 + [ragged]))
        own.step(lengths)
        action = data.draw(st.sampled_from(["select", "crop", "", ""]))
        if action == "select":
            own.select(data.draw(st.lists(st.integers(0, batch - 1), min_size=1, max_size=3)))
        elif action == "crop":
            rows = zip(own.rows, lengths, strict=True)
            own.crop([len(row) - data.draw(st.integers(0, n)) for row, n in rows])


@pytest.mark.parametrize("method", ["lz", "gzip-topk"])
@pytest.mark.parametrize("batch", [1, 2])
def test_single_steps_with_drafts_that_are_taken_back(method, batch):
    own = Follower(method, batch, top_k=2, reach=9)
    for _ in range(10):
        for _ in range(5):
            own.step([1] * batch)
        own.crop([len(own.rows[0]) - 2] * batch)
    with pytest.raises(GzattnError, match=r"freed keys .* cannot go back to 3"):
        own.cache.crop(3)
    own.step([2] * batch)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_its_own_way(clone):
    first = Follower("lz", 1)
    first.step([20])
    first.step([1])
    second = clone(first)
    for own in (first, second, first, second):
        own.step([1])


@pytest.mark.parametrize("backend", ["auto", "sdpa", "reference"])
def test_large_ids_a_scale_and_values_of_their_own_width(backend):
    ids = torch.tensor([[5, 6, 5, 6, 70_000, 5, 6, 261, 70_000, 5] * 3])
    q, k, v = torch.randn(1, 4, 30, 8), torch.randn(1, 2, 30, 8), torch.randn(1, 2, 30, 5)
    cache, parts = Cache("lz", 4, block_size=2, min_match=1, backend=backend), []
    for piece in torch.arange(30).split([4, 1, 1, 9, *[1] * 15]):
        cache.extend(ids[:, piece])
        parts.append(cache.attention(0, *(x[:, :, piece] for x in (q, k, v)), scale=0.9))
    mask = build_mask(ids, "lz", 4, block_size=2, min_match=1)
    torch.testing.assert_close(torch.cat(parts, 2), attention(q, k, v, mask, 0.9))


def filled(method, length, heads=12, **settings):
    cache, kv = Cache(method, heads, rewind=0, **settings), torch.zeros(1, heads, 128, 2)
    for start in range(0, length, 128):
        cache.extend(prose(128, start))
        cache.attention(0, kv, kv, kv)
    return cache


def test_a_cache_holds_only_what_its_method_can_read():
    block = 2 * 128 * 2 * 4  # of one head, in bytes
    assert filled("gzip-topk", 2048).nbytes == filled("gzip-topk", 8192).nbytes == 72 * block
    assert filled("lz", 8192, 4, reach=512).nbytes == (3 * 2 + 5) * block
    assert 64 <= filled("lz", 8192, 4).nbytes // block - 3 * 2 <= 96
    assert filled("gzip-causal", 8192).nbytes < 12 * 64 * block / 2


def test_the_upkeep_of_a_step_does_not_grow(monkeypatch):
    sizes, searched, extend = [], [], Finder.extend
    one = torch.zeros(1, 4, 1, 2)
    for length in (1024, 65_536):
        cache = filled("lz", length, 4)
        with monkeypatch.context() as patch:
            patch.setattr(Finder, "extend", lambda *x: searched.append(len(x[1])) or extend(*x))
            cache.extend(b"a")
            cache.attention(0, one, one, one)
        sizes.append([x.numel() for mask in cache._buckets[0].masks() for x in mask.layout.tensors])
    assert sizes[0] == sizes[1]
    assert searched == [1, 1]


@pytest.mark.parametrize("method", ["lz", "lz-random", "local", "gzip-causal", "gzip-topk"])
def test_the_upkeep_after_a_crop_does_not_grow(monkeypatch, method):
    counts, kind, x = [], METHODS[method], torch.zeros(1, 4, 200, 2)
    extend, advance = Finder.extend, kind.advance
    monkeypatch.setattr(Finder, "extend", lambda *x: counts.append(len(x[1])) or extend(*x))
    monkeypatch.setattr(kind, "advance", lambda *x: counts.append(1) or advance(*x))
    cache = filled(method, 16_384, 4)
    counts.clear()
    for _ in range(3):
        cache.extend(prose(200))
        cache.attention(0, x, x, x)
        cache.crop(cache.lengths[0] - 190)  # into an earlier block
    assert sum(counts) <= 3 * 200 * kind.linked + 12


X = torch.zeros(2, 4, 1, 8)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda cache: Cache("gzip"), "reads later bytes"),
        (lambda cache: Cache("sbm"), "learned"),
        (lambda cache: Cache("lz", backend="fast"), "unknown backend"),
        (lambda cache: Cache("gzip-topk").extend(torch.tensor([[300]])), "must hold bytes"),
        (lambda cache: Cache(), "name a method: choose from auto, gzip-causal, .*lz"),
        (lambda cache: Cache("lz").attention(0, X, X, X), "call extend"),
        (lambda cache: cache.extend(b"a"), "has 2 rows but ids has 1"),
        (lambda cache: cache.extend([b"a", b"b"]), r"layers \[1\] have not attended"),
        (lambda cache: cache.select([0]), r"layers \[1\] have not attended"),
        (lambda cache: cache.attention(1, X, X.repeat(1, 1, 6, 1), X), "new positions alone"),
        (lambda cache: cache.attention(1, X[:, :2], X[:, :2], X[:, :2]), "4 heads in q"),
        (lambda cache: cache.attention(1, X, X[:, :2], X[:, :2]), "layer 1 had"),
        (lambda cache: cache.attention(1, X, X, X.half()), "one floating dtype"),
        (lambda cache: cache.attention(2, X, X, X), "layer 2 has no keys of earlier steps"),
        (lambda cache: cache.attention("a", X, X, X), "layer must be an integer"),
        (lambda cache: cache.crop(-1), "length must be a count"),
    ],
)
def test_misuse_is_named_and_loses_nothing(misuse, cause):
    own = Follower("lz", 2)
    own.step([5, 5])
    own.cache.extend([b"a", b"b"])
    own.cache.attention(0, X, X, X)
    with pytest.raises(GzattnError, match=cause):
        misuse(own.cache)
    own.cache.crop(5)
    with pytest.raises(GzattnError, match="at least one of the cache's 2 rows"):
        own.cache.select([2])
    own.step([3, 1])
