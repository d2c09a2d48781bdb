"""The forms of input, the Mask object, and the values that stored models depend on."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import MASK_METHODS, prose

from gzattn import Mask, build_mask
from gzattn.masks.scorers import score_blocks

ROWS = [prose(1500), prose(1500, 9000)]
ARRAY = np.array([list(row) for row in ROWS], dtype=np.uint8)


@pytest.mark.parametrize(
    "data",
    [
        tuple(ROWS),
        [bytearray(ROWS[0]), memoryview(ROWS[1])],
        ARRAY,
        np.asfortranarray(ARRAY, dtype=np.int16),
        torch.tensor(ARRAY),
        torch.tensor(ARRAY).long(),
        torch.tensor(ARRAY).int().repeat_interleave(2, dim=1)[:, ::2],
    ],
)
def test_every_form_of_data_gives_the_same_mask(data):
    assert torch.equal(
        build_mask(data, "gzip-causal").to_blocks(), build_mask(ROWS, "gzip-causal").to_blocks()
    )


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_lengths_hide_the_padding_of_a_tensor(form):
    mask = build_mask(torch.tensor(ARRAY), "gzip", lengths=form([1500, 700]))
    assert mask.lengths == (1500, 700)
    assert torch.equal(mask.to_blocks(), build_mask([ROWS[0], ROWS[1][:700]], "gzip").to_blocks())


def test_a_tensor_keeps_its_width_when_every_row_is_padded():
    assert build_mask(ARRAY, "gzip-causal", lengths=[5, 300]).length == 1500


@pytest.mark.parametrize("method", MASK_METHODS)
def test_numpy_integers_serve_as_settings(method):
    plain = {"block_size": 16, "window": 2, "top_k": 3, "sinks": 1, "seed": 7}
    narrow = {name: np.uint8(value) for name, value in plain.items()}
    found = build_mask(prose(5000), method, np.uint8(4), **narrow)
    assert torch.equal(found.to_blocks(), build_mask(prose(5000), method, 4, **plain).to_blocks())


def test_attributes():
    mask = build_mask(ROWS, "dense", 3, block_size=100)
    assert (mask.batch, mask.heads, mask.length, mask.block_size) == (2, 3, 1500, 100)
    assert repr(mask) == "Mask(batch=2, heads=3, length=1500, block_size=100, density=1.000)"
    assert mask.to_blocks().shape == (2, 3, 15, 15)
    assert mask.to_blocks().dtype == torch.bool


@pytest.mark.parametrize("method", MASK_METHODS)
def test_density_counts_token_pairs(method):
    lengths = [301, 0, 170]
    mask = build_mask([prose(n) for n in lengths], method, 4, block_size=16)
    block, tokens = torch.arange(301) // 16, mask.to_bias().isfinite()
    if not mask.to_links().numel():
        assert torch.equal(tokens[0], mask.to_blocks()[0][:, block][..., block].tril())
    pairs = sum(int(table[:, :n, :n].sum()) for table, n in zip(tokens, lengths, strict=True))
    assert mask.density == pairs / (4 * sum(n * (n + 1) // 2 for n in lengths))


@given(st.integers(1, 3), st.integers(1, 5), st.integers(1, 90), st.integers(0, 1000))
def test_from_blocks_keeps_the_pattern(batch, heads, length, seed):
    random, n = torch.Generator().manual_seed(seed), -(-length // 8)
    kinds = (torch.rand(batch, 3, n, n, generator=random) < 0.4).tril() | torch.eye(n).bool()
    blocks = kinds[:, torch.randint(3, (heads,), generator=random)]
    mask = Mask.from_blocks(blocks, length=length, block_size=np.uint8(8))
    assert torch.equal(mask.to_blocks(), blocks)
    assert mask.lengths == (length,) * batch


def test_a_mask_is_independent_of_the_tensors_that_go_in_and_out():
    blocks = torch.ones(1, 1, 3, 3).bool().tril()
    mask = Mask.from_blocks(blocks, 384)
    blocks.zero_()
    mask.to_blocks().zero_()
    assert mask.density == 1
    assert mask.to_blocks().sum() == 6


def test_a_mask_can_go_to_another_process():
    mask = build_mask([prose(2000), prose(900)], "gzip-causal")
    copy = pickle.loads(pickle.dumps(mask))
    assert torch.equal(copy.to_blocks(), mask.to_blocks())
    assert copy.lengths == mask.lengths


def stored_bytes(mask):
    return sum(
        value.nbytes for value in vars(mask.layout).values() if isinstance(value, torch.Tensor)
    )


@pytest.mark.parametrize("method", ["local", "gzip-topk"])
def test_linear_methods_have_linear_storage(method):
    blocks = 50_000  # a table of blocks x blocks would take 2.5 GB
    mask = build_mask(prose(blocks), method, block_size=1, scorer="hash")
    assert stored_bytes(mask) < 120 * blocks


def test_alike_heads_share_their_lists():
    few, many = (build_mask(prose(8192), "gzip-causal", heads) for heads in (4, 400))
    assert stored_bytes(many) - stored_bytes(few) == 396 * 4
    shared = few.to_blocks().repeat(1, 100, 1, 1)
    assert stored_bytes(Mask.from_blocks(shared, 8192)) == stored_bytes(many)


# A model trained on other values than the pinned ones below would meet another mask on loading.


@pytest.mark.parametrize(
    ("seed", "row", "keys"),
    [
        (42, 15, [2, 3, 6, 7, 10, 13]),
        (42, 37, [18, 19, 21, 23, 26, 35]),
        (42, 63, [14, 29, 49, 52, 55, 60]),
        (0, 63, [3, 13, 39, 47, 50, 61]),
    ],
)
def test_bigbirds_random_blocks_are_pinned(seed, row, keys):
    table = build_mask(bytes(8192), "bigbird", 1, seed=seed).to_blocks()[0, 0]
    assert [j for j in range(row - 1) if table[row, j] and j % 8] == keys


def test_the_hash_scorer_is_pinned():
    scores = score_blocks([b"a", bytes(128), bytes(range(128))], "hash")
    assert scores.tolist() == [1431053258, 99230262, 1687383987]


def test_the_default_device_does_not_matter():
    expected = build_mask(ROWS, "gzip", 4)
    with torch.device("meta"):
        mask = Mask.from_blocks(build_mask(ROWS, "gzip", 4).to_blocks(), 1500)
        blocks, density = mask.to_blocks(), mask.density
    assert torch.equal(blocks, expected.to_blocks()) and density == expected.density


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [np.float16, np.float32])
def test_narrow_float_scores_draw_no_warning(kind):
    assert score_blocks([b"a", b"b"], lambda block: kind(block[0])).tolist() == [97, 98]
