"""What inspect reports, against the masks that build_mask gives for the same sequences."""

import gzip
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import MASK_METHODS, prose

from gzattn import build_mask
from gzattn.lab.inspection import Inspection
from gzattn.lab.inspection.analysis import Group
from gzattn.lab.inspection.display import block_texts, picture
from gzattn.masks import METHODS, MaskConfig


def passage(text, method, **settings):
    return Inspection("text", text, MaskConfig(method, **settings), 4, len(text)).passage(0)


def sizes(text):
    starts = range(0, len(text) - 127, 128)
    return np.array([len(gzip.compress(text[i : i + 128], 1)) for i in starts])


@pytest.mark.parametrize("method", MASK_METHODS)
def test_totals_are_those_of_the_masks(cli, save, method):
    text = prose(10_000)
    status, out, err = cli("inspect", save(text), "--method", method, "--seq-len", 4096, "--json")
    assert (status, err) == (0, "")
    found = json.loads(out)
    pieces = [text[:4096], text[4096:8192], text[8192:]]
    assert (found["bytes"], found["sequences"], found["whole_blocks"]) == (10_000, 3, 78)
    assert found["density"] == pytest.approx(build_mask(pieces, method).density)
    assert found["bigbird_density"] == pytest.approx(build_mask(pieces, "bigbird").density)

    def edges(method, head, gap=0):
        tables = [build_mask(piece, method).to_blocks()[0, head] for piece in pieces]
        return sum(int(table.tril(-gap).sum()) for table in tables)

    heads = {"local": 0, "long-range": 6, "hybrid": 9} if "gzip" in method else {"all": 0}
    heads = {"local": 0, "link": 9} if METHODS[method].linked else heads
    assert found["edges"] == {name: edges(method, head) for name, head in heads.items()}
    assert found["bigbird_edges"] == edges("bigbird", 0)
    assert found["dense_edges"] == edges("dense", 0)
    window = {"literal": 0, "longformer": 4}.get(method, 1)
    assert found["long_range_edges"] == edges(method, 11, window + 1)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--heads 2", {"heads": 2}),
        ("--block-size 64", {"block_size": 64}),
        ("--window 3", {"window": 3}),
        ("--scorer hash", {"scorer": "hash"}),
        ("--sinks 2", {"sinks": 2}),
        ("--no-split-heads", {"split_heads": False}),
        ("--method gzip-topk --top-k 2", {"method": "gzip-topk", "top_k": 2}),
    ],
)
def test_flags_reach_the_mask(cli, save, flags, settings):
    text = prose(5000)
    density = json.loads(cli("inspect", save(text), "--json", *flags.split())[1])["density"]
    assert density == pytest.approx(
        build_mask(text, **{"method": "gzip-causal"} | settings).density
    )
    assert density != pytest.approx(build_mask(text, "gzip-causal").density)


def test_the_report_of_a_text_worked_out_by_hand(cli, save):
    # Blocks 0 and 3 of four are literal: one long-range edge.
    path = save(prose(128) + b"a" * 256 + prose(128))
    _, out, _ = cli("inspect", path, "--method", "gzip", "--heads", 4)
    assert out.splitlines() == [
        f"file              {path}",
        "text              512 bytes in 1 sequence of up to 8,192",
        "mask              gzip, 4 heads, blocks of 128 bytes",
        "literal share     50.0% (2 of 4 whole blocks)",
        "edges per head    local heads 7, long-range heads 5, hybrid heads 8 "
        "(BigBird 10, dense 10)",
        "long-range edges  1 (1 per sequence)",
        "work saved        40.5% of dense attention, 1.7x less (BigBird 0.0%)",
    ]
    found = json.loads(cli("inspect", path, "--method", "gzip", "--json")[1])
    assert (found["version"], found["literal_blocks"], found["literal_share"]) == (1, 2, 0.5)


@pytest.mark.parametrize("method", ["gzip", "gzip-causal"])
def test_ratios_and_their_means(method):
    found, size = passage(prose(4000), method), sizes(prose(4000))
    means = [size[: None if method == "gzip" else j + 1].mean() for j in range(len(size))]
    np.testing.assert_array_equal(found.ratios, size / 128)
    np.testing.assert_allclose(found.thresholds * 128, means)
    np.testing.assert_array_equal(found.literal, size > means)


@pytest.mark.parametrize("settings", [{"top_k": 3}, {"top_k": 3, "sinks": 2}, {"top_k": 0}])
def test_under_top_k_the_literal_blocks_are_those_that_get_selected(settings):
    text, sinks = prose(8192), settings.get("sinks", 0)
    table = build_mask(text, "gzip-topk", 4, **settings).to_blocks()[0, 2]
    selected = table.tril(-2).any(0)[sinks:-2]
    literal = passage(text, "gzip-topk", **settings).literal
    assert literal[sinks:-2].tolist() == selected.tolist()
    assert not literal[:sinks].any()


@given(st.text("aé語😀 \n", min_size=1), st.integers(1, 5), st.integers(5, 12))
def test_characters_split_by_blocks_and_sequences_are_shown_once(text, block_size, seq_len):
    data = text.encode()
    inspection = Inspection("text", data, MaskConfig(block_size=block_size), 1, seq_len)
    starts = range(0, len(data), seq_len)
    assert "".join(block for start in starts for block in block_texts(inspection, start)) == text


def test_bytes_that_are_not_text_are_spelled_out():
    inspection = Inspection("text", b"a\0\xff\r\x7f\xe8\xaa", MaskConfig(block_size=4), 1, 8)
    assert list(block_texts(inspection, 0)) == [r"a\x00\xff\r", r"\x7f\xe8\xaa"]


def test_a_picture_has_one_pixel_per_block_pair():
    hybrid = passage(prose(4000), "gzip").groups[-1]
    image = torch.from_numpy(picture(hybrid, "#000000"))
    table = build_mask(prose(4000), "gzip").to_blocks()[0, -1]
    assert torch.equal((image == torch.tensor([0, 0, 0, 255])).all(-1), table)
    assert torch.equal(image[..., 3] > 0, torch.ones_like(table).tril())


def test_a_long_sequences_picture_shades_by_the_share_of_edges():
    diagonal = Group("diagonal", 1, np.ones(512, dtype=int), np.arange(512))
    red = picture(diagonal, "#000000")[..., 0]
    assert red.shape == (256, 256)
    assert (red[9, 9], red[9, 8]) == (round(0xEE / 3), 0xEE)  # two of three pairs, and none
