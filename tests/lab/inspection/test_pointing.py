"""Pointing at a byte on the page, with Chromium's own mouse, keys and touch."""

import pytest
from samples import prose

from gzattn import build_mask

pytestmark = pytest.mark.slow

# These go by the text as it is laid out, and know nothing of how the page maps bytes to it.
BOXES = """(wanted) => {
    const boxes = [];
    let offset = 0;
    for (const { firstChild: node } of document.getElementById("text").children) {
        let at = 0;
        for (const character of node?.data ?? "") {
            const range = new Range();
            range.setStart(node, at);
            range.setEnd(node, (at += character.length));
            if (wanted === null || wanted === offset) {
                const { x, y, width, height } = range.getBoundingClientRect();
                boxes.push({ character, x: x + (width / 2 || 2), y: y + height / 2, width });
            }
            offset++;
        }
    }
    return boxes;
}"""
LIT = f"""() => {{
    const [boxes, lit] = [({BOXES})(null), {{}}];
    for (const light of document.getElementById("lights").children) {{
        const {{ left, right, top, bottom }} = light.getBoundingClientRect();
        const list = (lit[`${{light.classList[0]}} ${{light.dataset.rank}}`] ??= []);
        boxes.forEach(({{ x, y }}, index) => {{
            if (left <= x && x <= right && top < y && y < bottom) list.push(index);
        }});
    }}
    return lit;
}}"""
FAR = b"zebra:1\n" + b"".join(b"%d\n" % n for n in range(15_000)) + b"zebra:2"


@pytest.fixture
def show(page, browse, save):
    def load(text, *flags, method="lz", chosen=False, **device):
        tab = browse(page(save(text), "--raw", "--method", method, *flags), **device)
        tab.wait_for_selector("#text[aria-busy=false]")
        if not chosen:
            tab.keyboard.press("Escape")
        return tab

    return load


def centre(tab, character, shift=0):
    (box,) = tab.evaluate(BOXES, character)
    return box["x"] + shift * box["width"], box["y"]


def status(tab):
    return tab.inner_text("#status")


def lit_text(tab):
    shown = tab.text_content("#text")
    return {name: "".join(shown[i] for i in lit) for name, lit in tab.evaluate(LIT).items()}


def in_view(tab, light):
    """On the screen, and not under the list."""
    box = tab.locator(f"#lights {light}").bounding_box()
    under = "([x, y]) => document.elementFromPoint(x, y)?.closest('#text') != null"
    return tab.evaluate(under, [box["x"] + 2, box["y"] + 5])


def test_the_page_opens_with_a_telling_byte(show):
    tab = show(b"abc1 abc2 abc2 abc2", chosen=True)
    assert status(tab) == "Byte 16 (0x62) has 2 links."
    assert [lit_text(tab)[name] for name in ("match 1", "target 1")] == [" abc2 ab", "c"]
    assert status(show(b"no repeat", chosen=True)) == "No byte is chosen."


@pytest.mark.parametrize("method", ["lz", "lz-random"])
def test_the_mouse_lights_the_masks_links_and_their_matches(show, method):
    text = prose(1400)
    tab = show(text, "--seq-len", 700, "--sequence", 2, "--block-size", 16, method=method)
    text, seen = text[700:], 0
    links = build_mask(text, method).to_links()[0]
    for t in [t for t in links[:, 1].ge(0).nonzero().flatten().tolist() if text[t] != 32][::12]:
        tab.mouse.move(*centre(tab, t, 0.3 if t % 2 else -0.3))
        assert status(tab).startswith(f"Byte {700 + t:,} ")
        expected = {"query 0": [t]}
        for rank, key in enumerate(links[t][links[t] >= 0].tolist(), 1):
            match = max(
                n for n in range(min(t + 2, 33)) if text[:key].endswith(text[t + 1 - n : t + 1])
            )
            expected[f"target {rank}"] = [key]
            if match:
                expected[f"match {rank}"] = list(range(key - match, key))
        assert {k: v for k, v in tab.evaluate(LIT).items() if k != "match 0"} == expected
        seen += 1
    assert seen > 5


@pytest.mark.parametrize(
    ("repeated", "follower", "shown"),
    [
        ("é😀語".encode(), "猫".encode(), ("é😀語", "猫")),
        (b"\xff\0\xe8\xaa", b"\x1b", (r"\xff\x00\xe8\xaa", r"\x1b")),
        (b"<b>", b"\n", ("<b>", "\n")),
    ],
    ids=["multi-byte", "raw", "newline"],
)
def test_bytes_that_are_not_one_character_each(show, repeated, follower, shown):
    text = "😀1".encode() + repeated + follower + b" 2" + repeated
    tab = show(text + b".", "--block-size", 3)  # which splits characters
    tab.mouse.move(*centre(tab, len(tab.text_content("#text")) - 2, 0.3))
    assert status(tab) == f"Byte {len(text) - 1} (0x{text[-1]:02x}) has 1 link."
    lit = lit_text(tab)
    assert (lit["match 0"], lit["match 1"], lit["target 1"]) == (shown[0], *shown)
    assert tab.text_content("#links .target") == shown[1].replace("\n", "↵")


def test_the_keys_reach_every_byte_of_a_character_and_stay_in_the_sequence(show):
    tab = show("ab語\nab誰\nab語".encode(), "--seq-len", 16, "--block-size", 4)
    tab.focus("#text")
    for keys, expected, query in [
        ("ArrowRight", "Byte 0 (0x61) has no links.", "a"),
        ("ArrowDown ArrowRight ArrowRight", "Byte 8 (0xe8) has 1 link.", "誰"),
        ("ArrowRight", "Byte 9 (0xaa) has 1 link.", "誰"),
        ("ArrowUp", "Byte 4 (0x9e) has no links.", "語"),
        ("End ArrowRight", "Byte 15 (0xaa) has 2 links.", None),  # it ends in the next sequence
        ("Enter Enter Enter Home ArrowLeft ArrowUp", "Byte 0 (0x61) has no links.", "a"),
    ]:
        for key in keys.split():
            tab.keyboard.press(key)
        assert (status(tab), lit_text(tab).get("query 0")) == (f"{expected} Pinned.", query)
    tab.keyboard.press("Escape")
    assert (status(tab), lit_text(tab)) == ("No byte is chosen.", {})
    tab.keyboard.press("End")
    tab.click("#next")
    assert (tab.text_content("#text"), lit_text(tab)) == ("語", {})


def test_a_link_far_off_the_screen_is_listed_and_reached(show):
    tab = show(FAR, "--seq-len", len(FAR))
    tab.focus("#text")
    tab.keyboard.press("End")
    tab.keyboard.press("ArrowLeft")
    row = tab.locator("#links .above")
    assert f"{len(FAR) - 8:,} back, match 6" in row.inner_text()
    assert (in_view(tab, ".query"), in_view(tab, ".target")) == (True, False)
    row.click()
    assert (in_view(tab, ".query"), in_view(tab, ".target")) == (False, True)
    tab.mouse.move(*centre(tab, 2))  # a pin holds against the mouse
    tab.click("#links .below")
    assert (in_view(tab, ".query"), in_view(tab, ".target")) == (True, False)
    tab.press("#text", "Enter")
    assert in_view(tab, ".target.visited")


def test_taps_on_a_phone_that_is_then_turned(show):
    text = b"zebra:1" + b"\n" * 80 + prose(200) + b" zebra:2"
    tab = show(text, has_touch=True, viewport={"width": 380, "height": 700})
    tab.evaluate("scrollTo(0, 1e6)")
    tab.touchscreen.tap(*centre(tab, len(text) - 2))
    assert status(tab) == f"Byte {len(text) - 2} (0x3a) has 1 link. Pinned."
    tab.tap("#links .above")
    assert in_view(tab, ".target")
    tab.set_viewport_size({"width": 700, "height": 380})
    tab.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert lit_text(tab) == {
        "match 0": "zebra:",
        "query 0": ":",
        "match 1": "zebra:",
        "target 1": "1",
    }
