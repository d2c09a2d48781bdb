"""The warning about blocks that make attention slower than dense attention."""

import pytest
import torch

import gzattn
from gzattn.masks import limits

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def unwarned():
    limits._warn_once.cache_clear()


def test_it_comes_once():
    with pytest.warns(gzattn.GzattnWarning, match="block_size=1, .* slower than dense"):
        gzattn.build_mask(bytes(2048), "local", block_size=1, window=255)
    gzattn.build_mask(bytes(2049), "local", block_size=1, window=255)


def test_it_comes_for_a_pattern_of_your_own_and_for_a_cache():
    with pytest.warns(gzattn.GzattnWarning, match="block_size=8"):
        gzattn.Mask.from_blocks(torch.ones(1, 1, 256, 256, dtype=torch.bool).tril(), 2048, 8)
    cache = gzattn.Cache("local", 1, block_size=4, window=200)
    cache.extend(bytes(2048))
    with pytest.warns(gzattn.GzattnWarning, match="block_size=4"):
        cache.attention(0, *torch.zeros(3, 1, 1, 2048, 1))


@pytest.mark.parametrize(
    ("length", "block_size", "window"), [(300, 1, 255), (2048, 1, 2), (2048, 16, 128)]
)
def test_a_short_or_a_fast_mask_draws_none(length, block_size, window):
    gzattn.build_mask(bytes(length), "local", block_size=block_size, window=window)
    assert not limits._warn_once.cache_info().currsize
