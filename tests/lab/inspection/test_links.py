"""What the summary and the figure say about links."""

import json

import matplotlib
import pytest
from samples import prose

from gzattn import build_mask
from gzattn.lab.inspection import Inspection
from gzattn.lab.inspection.display import link_picture
from gzattn.lab.inspection.figure import STYLE, draw
from gzattn.masks import METHODS, MaskConfig

LINKED = [name for name, method in METHODS.items() if method.linked]
VERSION_1 = """version bytes sequences whole_blocks literal_blocks literal_share edges
long_range_edges bigbird_edges dense_edges density bigbird_density"""


def test_the_report_of_a_text_worked_out_by_hand(cli, save):
    # The second c links to X, and the third to Y and X, which is what follows. Then X links to a.
    flags = "--method lz --heads 4 --block-size 4 --window 1"
    assert cli("inspect", save("abcXabcYabcX"), *flags.split())[1].splitlines()[3:7] == [
        "linked bytes      25.0% (3 of 12)",
        "links             4 (0.3 per byte), 25.0% beyond the local window",
        "next byte found   by the best link for 0.0% of bytes, by any link for 8.3%",
        "edges per head    local heads 5 (BigBird 6, dense 6)",
    ]


@pytest.mark.parametrize("method", LINKED)
@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", {}),
        ("--links 2 --min-match 5 --reach 500", {"links": 2, "min_match": 5, "reach": 500}),
        ("--no-split-heads", {"split_heads": False}),
    ],
)
def test_the_counts_are_those_of_the_masks(cli, save, method, flags, settings):
    text = prose(3000)
    flags = ["--method", method, "--seq-len", 2048, "--json", *flags.split()]
    found = json.loads(cli("inspect", save(text), *flags)[1])
    rows = [
        (t, [key for key in keys if key >= 0], piece)
        for piece in (text[:2048], text[2048:])
        for t, keys in enumerate(build_mask(piece, method, **settings).to_links()[0].tolist())
    ]
    hits = [[piece[k : k + 1] == piece[t + 1 : t + 2] for k in keys] for t, keys, piece in rows]
    assert found["links"] == {
        "total": sum(map(len, hits)),
        "long_range": sum(t // 128 - key // 128 > 1 for t, keys, _ in rows for key in keys),
        "linked_bytes": sum(map(bool, hits)),
        "best_hits": sum(any(row[:1]) for row in hits),
        "any_hits": sum(map(any, hits)),
    }


def test_links_only_add_a_key_to_version_1(cli, save):
    for method, added in (("gzip", []), ("lz", ["links"])):
        found = json.loads(cli("inspect", save("abab"), "--method", method, "--json")[1])
        assert (found["version"], list(found)) == (1, VERSION_1.split() + added)


def test_the_figure_shows_the_linked_share_and_the_links():
    inspection = Inspection("text", "abc語abcYzabc".encode(), MaskConfig("lz", 8), 4, 64)
    with matplotlib.rc_context(STYLE):
        shares, *masks = draw(inspection, 0).axes
    assert shares.patches[0].get_data().values.tolist() == [0, 2 / 6]
    assert masks[1].get_title() == "Links (1 head)\n3 links"
    red = link_picture(inspection.passage(0).links, 2)[..., 0]
    assert red[0, 0] > red[1, 1] > red[1, 0]  # 0, 1 and 2 links
