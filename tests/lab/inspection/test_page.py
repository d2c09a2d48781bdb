"""The page as a file, and as Chromium runs it."""

import json
import re
from html.parser import HTMLParser

from samples import prose

from gzattn import build_mask


class Document(HTMLParser):
    """`elements` has each element's attributes, with its "tag" and the "text" that opens it."""

    def __init__(self, source):
        super().__init__()
        self.elements, self._open = [], None
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self._open = dict(attrs, tag=tag, text="")
        self.elements.append(self._open)

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        if self._open:
            self._open["text"] += data

    def find(self, **wanted):
        return [element for element in self.elements if wanted.items() <= element.items()]

    def blocks(self):
        return [span for span in self.find(tag="span") if "title" in span]


def data_of(path):
    return json.loads(Document(path.read_text("utf-8")).find(id="data")[0]["text"])


def spelled(path):
    return path.read_text("utf-8").replace("\x1b", r"\x1b").replace("\u202e", r"\u202e")


def test_markup_adds_no_element(page, save, marked_up):
    def tags(source):
        return [element["tag"] for element in Document(page(source).read_text("utf-8")).elements]

    assert tags(marked_up) == tags(save(prose(700)))
    assert "".join(data_of(page(marked_up))["sequences"][0]["blocks"]) == spelled(marked_up)


def test_the_page_refers_to_nothing_outside_it(page, save):
    path = page(save(b"plain words " * 99))
    assert not re.search(r"https?:|url\(|@import|\b(src|href)=", path.read_text("utf-8"))
    assert {url.partition(",")[0] for url in data_of(path)["pictures"]} == {"data:image/png;base64"}


def test_a_book_is_whole_and_its_page_is_not_much_larger(page, save):
    book = prose(200_000)
    path = page(save(book))
    data = data_of(path)
    assert "".join(block for part in data["sequences"] for block in part["blocks"]) == book.decode()
    assert len({part["masks"][-1]["picture"] for part in data["sequences"]}) == 2  # BigBird's
    assert path.stat().st_size < 2 * len(book)


def test_a_browser_shows_markup_as_text(page, browse, marked_up):
    document = Document(browse(page(marked_up)).content())
    assert "".join(span["text"] for span in document.blocks()) == spelled(marked_up)
    assert document.find(tag="h1")[0]["text"] == r"<i>$x_{$ [red]\x1b[31m.txt"
    assert document.find(tag="title")[0]["text"].endswith("gzattn inspect")
    assert len(document.find(tag="img")) == 4


def test_a_browser_pages_through_a_book(page, browse, save):
    path = page(save(prose(40_000)), "--method", "gzip", "--sequence", 2)
    tab = browse(path)
    tab.click("#next")
    tab.keyboard.press("ArrowRight")
    tab.click("#previous")
    tab.locator("#text span").nth(16).hover()
    document = Document(tab.content())
    text = prose(8192, 2 * 8192)
    assert "".join(span["text"] for span in document.blocks()) == text.decode()
    table = build_mask(text, "literal", 1).to_blocks()[0, 0].tril(-1)
    literal = (table.any(0) | table.any(1)).tolist()
    assert [span["class"] == "literal" for span in document.blocks()] == literal
    assert document.find(id="note")[0]["text"].startswith("Bytes 16,384 to 24,575.")
    rows = document.find(**{"class": "row"})
    assert [row["style"] for row in rows] == ["top: 25%; height: 1.5625%;"] * 4
