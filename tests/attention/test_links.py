"""Attention over links, on every back end."""

import pytest
import torch
import torch.nn.functional as F
from accuracy import assert_same_bits, check_backend, make_case, run

import gzattn

CASES = {
    "plain": {"length": 333},
    "one position": {"length": 1},
    "odd features": {"length": 200, "dim": 33, "links": 3, "min_match": 1},
    "wide": {"length": 150, "dim": 160, "links": 40, "min_match": 1},
    "grouped": {"length": 260, "dim": 32, "heads": 12, "kv_heads": 2},
    "ragged": {"length": 300, "dim": 32, "lengths": [131, 300]},
    "union": {"length": 300, "dim": 24, "split_heads": False, "block_size": 16, "sinks": 1},
    "one head": {"length": 270, "heads": 1, "block_size": 32, "min_match": 2},
    "fewer queries": {"length": 400, "queries": 77, "kv_heads": 2},
    # The link heads carry most of the error, and with only a few its norm is a matter of luck.
    "decoding": {"length": 1300, "queries": 1, "min_match": 1, "heads": 16, "link_heads": 12},
    "decoding a union": {"length": 1300, "queries": 3, "split_heads": False, "window": 4},
}


@pytest.mark.parametrize("case", CASES)
def test_accuracy(case, backend, dtype):
    check_backend(backend, *make_case(dtype=dtype, method="lz", **CASES[case]))


@pytest.mark.parametrize("method", ["lz", "gzip-causal"])
@pytest.mark.parametrize("backend", ["native", "sdpa", "reference"])
def test_the_bias_gives_the_same_in_sdpa(method, backend):
    (q, k, v, _), _ = make_case(200)
    mask = gzattn.build_mask([b"ab" * 50 + b"a" * 100, b"abcd" * 50], method, 4, block_size=16)
    expected = F.scaled_dot_product_attention(q, k, v, mask.to_bias(), scale=0.3)
    torch.testing.assert_close(gzattn.attention(q, k, v, mask, 0.3, backend), expected)


@pytest.mark.parametrize("case", ["plain", "grouped", "union", "one head", "decoding a union"])
def test_threads_change_no_bit(case, set_threads):
    tensors, mask = make_case(method="lz", **CASES[case])
    set_threads(1)
    expected = run(tensors, mask)
    for threads in (2, 3, 7):
        set_threads(threads)
        assert_same_bits(run(tensors, mask), expected)


def test_keys_are_not_gathered():
    (q, k, v, _), mask = make_case(1024, method="lz", min_match=1)
    with torch.profiler.profile(profile_memory=True) as profile:
        gzattn.attention(q, k, v, mask)
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
    assert q.nbytes <= allocated < 1.1 * q.nbytes


@pytest.mark.parametrize("queries", [1, 2, 30])
def test_only_linked_keys_are_read_and_padding_is_not(queries, backend):
    end = 490 if queries > 1 else 500  # a single query never lies in the padding
    options = {"method": "lz", "block_size": 16, "min_match": 1, "lengths": [500, end]}
    (q, k, v, grad), mask = make_case(500, queries=queries, **options)
    expected = run([q, k, v, grad], mask, backend=backend)
    unseen = mask.to_bias()[:, :, -queries:].isinf().all(2)
    unseen[1, :, end:] = True
    k[unseen] = v[unseen] = q[1, :, max(queries + end - 500, 0) :] = torch.nan
    assert_same_bits(run([q, k, v, grad], mask, backend=backend), expected)


def test_flex_says_that_it_has_no_links():
    (q, k, v, _), mask = make_case(100, method="lz", split_heads=False)
    with pytest.raises(gzattn.GzattnError, match="cannot express links"):
        gzattn.attention(q, k, v, mask, backend="flex")
