"""Packed documents each get what they would get alone."""

import itertools

import pytest
import torch
from accuracy import assert_same_bits, check_backend, make_case, run
from samples import MASK_METHODS, prose

import gzattn

SIZES = [[70, 1, 16, 133, 30], [5, 245], [100, 41]]  # the last row is padded


def packed(method):
    options = {"method": method, "heads": 4, "block_size": 16, "sinks": 1, "min_match": 2}
    texts = [prose(sum(sizes), 900 * row) for row, sizes in enumerate(SIZES)]
    ids = [[9 - n for n, size in enumerate(sizes) for _ in range(size)] for sizes in SIZES]
    return texts, options, gzattn.build_mask(texts, documents=ids, **options)


@pytest.mark.parametrize("method", MASK_METHODS)
def test_pattern_links_and_output(method, backend):
    texts, options, mask = packed(method)
    tensors = list(torch.randn(4, 3, 4, 250, 8))
    results, bias, links = run(tensors, mask, backend=backend), mask.to_bias(), mask.to_links()
    pairs = 0
    for row, sizes in enumerate(SIZES):
        for start, stop in itertools.pairwise([0, *itertools.accumulate(sizes)]):
            own = (slice(row, row + 1), slice(None), slice(start, stop))
            alone = gzattn.build_mask(texts[row][start:stop], **options)
            assert torch.equal(bias[own][..., start:stop], alone.to_bias())
            assert bias[own].isfinite().sum() == alone.layout.pairs()
            pairs += alone.layout.pairs()
            shifted = torch.where(alone.to_links() < 0, -1, alone.to_links() + start)
            assert torch.equal(links[row, start:stop], shifted[0])
            expected = run([x[own] for x in tensors], alone, backend=backend)
            torch.testing.assert_close([x[own] for x in results], expected)
    assert mask.layout.pairs() == pairs
    assert not any(x[2, :, 141:].any() for x in results)


@pytest.mark.parametrize("queries", [1, 3, 40, 200])
@pytest.mark.parametrize("method", ["lz", "gzip-topk"])
def test_fewer_queries(method, queries, backend):
    ids = torch.tensor([[0] * 37 + [1] * 161 + [2] * 2, [0] * 170 + [1] * 30])
    case = make_case(200, queries=queries, method=method, block_size=16, documents=ids)
    check_backend(backend, *case)


def test_a_nan_stays_in_its_document(backend):
    _, _, mask = packed("lz")
    tensors = list(torch.randn(4, 3, 4, 250, 8))
    expected = run(tensors, mask, backend=backend)
    for x in tensors:
        x[0, :, 70:87] = torch.nan
    others = [*range(70), *range(87, 250)]
    results = run(tensors, mask, backend=backend)
    assert_same_bits(*([x[:, :, others] for x in both] for both in (results, expected)))


@pytest.mark.parametrize(
    ("documents", "cause"),
    [
        ([0, 0, 1, 0], "document 0 comes in several pieces"),
        ([0, 1], "one integer for each position"),
        ([[0] * 4] * 2, "one integer for each position"),
        (torch.zeros(1, 4), "one integer for each position"),
        (3, "one integer for each position"),
    ],
)
def test_bad_ids_are_named(documents, cause):
    with pytest.raises(gzattn.GzattnError, match=cause):
        gzattn.build_mask(b"abcd", "local", documents=documents)


def test_blocks_off_the_grid_are_not_shown_as_a_table():
    with pytest.raises(gzattn.GzattnError, match="to_bias"):
        packed("local")[2].to_blocks()
