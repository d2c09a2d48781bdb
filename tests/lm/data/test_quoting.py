"""Whether the quotes in a table wrap its cells is decided from all of it."""

import csv

import pytest
from lm.data.support import contents, documents, table

from gzattn.errors import GzattnError
from gzattn.lm.data import open_corpus, streams

FILLER = ["a plain row"] * 200


def unquoted(texts, delimiter="\t"):
    return "".join(f"{n}{delimiter}{text}\n" for n, text in [("id", "text"), *enumerate(texts)])


def encoded(texts):
    return [text.encode() for text in texts]


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("last", ['"Go," she said', '"never closed', 'a 5" nail'])
def test_a_late_quote_in_an_unquoted_file(write, delimiter, last):
    texts = [*FILLER, last, "the end"]
    assert documents(write("a.tsv", unquoted(texts, delimiter))) == encoded(texts)


def test_one_row_that_cannot_be_quoted_decides_for_all(write):
    texts = ['"It is late', 'so go"', '"Yes"', *FILLER, '"Go," she said']
    assert documents(write("a.tsv", unquoted(texts))) == encoded(texts)


def test_a_quote_that_stays_open_past_the_limit(write, monkeypatch):
    monkeypatch.setattr(streams, "MAX_RECORD_BYTES", 1000)
    assert documents(write("a.tsv", unquoted(['"open', *FILLER]))) == encoded(['"open', *FILLER])


@pytest.mark.parametrize("last", ["two\nlines", "a\ttab"])
def test_a_late_cell_in_a_quoted_file(write, last):
    texts = ['a "word"', *FILLER, last]
    corpus = open_corpus([write("a.tsv", table(texts, delimiter="\t"))])
    assert (contents(corpus), corpus.notes) == (encoded(texts), [])


def test_a_quoted_header_decides(write):
    assert documents(write("a.tsv", table(["a"], delimiter="\t", quoting=csv.QUOTE_ALL))) == [b"a"]


@pytest.mark.parametrize(
    ("saved", "as_csv", "as_is"),
    [
        (unquoted([*FILLER, '"a', 'b"']), [*FILLER, "a\n201\tb"], [*FILLER, '"a', 'b"']),
        (unquoted(['"a"']), ["a"], ['"a"']),
        ('text\n"a\nb"\n', ["a\nb"], ['"a', 'b"']),
        ('id\ttext\n"1\ta\n2"\tb\n', ["b"], ["a", "b"]),
    ],
    ids=["rows merge", "one cell", "one column", "another column"],
)
def test_two_readings_need_the_flag(write, saved, as_csv, as_is):
    with pytest.raises(GzattnError, match=r"a.tsv: its quotes.*text: pass --quoting csv or"):
        documents(write("a.tsv", saved))
    assert documents("a.tsv", quoting="csv") == encoded(as_csv)
    assert documents("a.tsv", quoting="none") == encoded(as_is)


def test_doubled_quotes_are_read_as_csv(write):
    corpus = open_corpus([write("a.tsv", table(['a "word"'], delimiter="\t"))])
    assert contents(corpus) == [b'a "word"']


def test_a_row_that_no_reading_fits_is_named(write):
    with pytest.raises(GzattnError, match=r"line 4: broken CSV \(3 cells"):
        documents(write("a.tsv", unquoted(['"Go," she said', "b", "c\td"])))
