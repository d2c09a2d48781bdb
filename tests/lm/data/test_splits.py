import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from lm.data.support import jsonl
from samples import prose

from gzattn.errors import GzattnError, GzattnWarning
from gzattn.lm.data import ReadOptions, held_out, open_corpus, open_splits, overlap
from gzattn.lm.data.listing import find_files

pytestmark = pytest.mark.filterwarnings("error::gzattn.errors.GzattnWarning")


def names(corpus):
    return [corpus.name(i) for i in range(len(corpus))]


def content(corpus):
    return corpus.read(0, corpus.size)


@pytest.fixture
def books(write):
    for index, name in enumerate(["train/a", "train/x/b", "Valid/c", "test/d", "test/x/e"]):
        write(f"data/books/{name}.txt", prose(1000, 1000 * index))
    write("data/books/README.md", "About these books")


@pytest.mark.parametrize(
    "sources",
    [
        ["data"],
        ["data/books"],
        ["data/books/**/*.txt"],
        ["data/books/test", "data/books/train", "data/books/Valid"],
    ],
)
def test_split_folders_are_recognised(books, sources):
    result = open_splits(sources)
    assert names(result.train) == ["data/books/train/a.txt", "data/books/train/x/b.txt"]
    assert names(result.validation) == ["data/books/Valid/c.txt"]
    assert "skipped data/books/test/d.txt, data/books/test/x/e.txt (test split)" in result.notes


def test_a_test_split_alone_is_refused_but_other_folders_are_taken_as_named(books, write):
    with pytest.raises(GzattnError, match="only a test split"):
        open_splits(["data/books/test"])
    for source in ["data/books/Valid", write("test/mine.txt", prose(1000)).parent]:
        result = open_splits([source])
        assert result.train.size + result.validation.size == 1000


def test_given_validation_data_wins(books, write):
    result = open_splits(["data/books"], validation=[write("mine.txt", "mine")])
    assert (len(result.train), content(result.validation)) == (2, b"mine")
    assert "skipped data/books/Valid/c.txt (other validation data was given)" in result.notes
    assert "skipped data/books/README.md (describes the data set)" in result.notes


def test_without_validation_text_the_training_text_is_split(books, write):
    write("data/books/Valid/c.txt", "")
    result = open_splits(["data/books"])
    assert content(result.train) + content(result.validation) == prose(2000)
    assert "skipped data/books/Valid/c.txt (no text)" in result.notes


def test_split_files_are_recognised_only_together(write):
    for name in ["wiki.train.raw", "wiki.valid.raw", "test-00001.txt", "contest.txt"]:
        write(f"a/{name}", name)
    result = open_splits(["a"])
    assert names(result.train) == ["a/contest.txt", "a/wiki.train.raw"]
    assert names(result.validation) == ["a/wiki.valid.raw"]
    write("b/test.txt", prose(100))
    write("b/z.txt", prose(900))
    assert names(open_splits(["b"]).train)[0] == "b/test.txt"


def test_whole_documents_are_held_out_where_they_fit(write):
    for index in range(25):
        write(f"d/{index:02}.txt", prose(100, index))
    result = open_splits(["d"])
    assert (len(result.train), names(result.validation)) == (24, ["d/24.txt"])
    assert result.notes == [
        "held out the end of the data for validation: 100 bytes in 1 document, d/24.txt",
        "read 25 documents, 2,500 bytes, from 25 text files",
    ]


def test_one_file_is_cut_at_a_line_and_the_same_way_anywhere(write, monkeypatch):
    text = "".join(f"line {number:04}\n" for number in range(1001))
    result, moved = (open_splits([write(name, text)]) for name in ["a.txt", "b.txt"])
    assert (names(result.train), names(result.validation)) == (
        ["a.txt[0:9520]"],
        ["a.txt[9520:10010]"],
    )
    assert result.train.digest == moved.train.digest != result.validation.digest
    monkeypatch.setattr(held_out, "HOLD_OUT_MAX_BYTES", 105)
    assert open_splits(["a.txt"]).validation.size == 100


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(st.lists(st.text("aé猫\\n", min_size=1, max_size=200), min_size=1, max_size=5))
def test_the_two_parts_are_the_data(write, texts):
    texts = [f"{index} {text}".replace("\\", "\n") for index, text in enumerate(texts)]
    result = open_splits([write(f"{index}.txt", text) for index, text in enumerate(texts)])
    assert content(result.train).decode() + content(result.validation).decode() == "".join(texts)
    for corpus in (result.train, result.validation):
        offsets = corpus.offsets.tolist()
        assert offsets == sorted(set(offsets)) and len(offsets) == len(corpus) + 1 > 1
        assert (offsets[0], offsets[-1]) == (0, corpus.size)


@pytest.mark.parametrize(
    "copy", [prose(9000), prose(8999), prose(300, 777), prose(600, 5) + prose(400, 20_000)]
)
def test_validation_text_that_largely_repeats_the_training_text_draws_a_warning(write, copy):
    with pytest.warns(GzattnWarning, match=r"1 validation document \(copy.txt\)"):
        open_splits([write("a.txt", prose(9000))], validation=[write("copy.txt", copy)])


def test_a_shared_header_draws_no_warning(write):
    held = write("b.txt", prose(400) + prose(1000, 20_000))
    assert open_splits([write("a.txt", prose(9000))], validation=[held]).validation.size == 1400


def test_a_short_copy_draws_the_warning(write):
    with pytest.warns(GzattnWarning, match="look too good"):
        open_splits([write("a", "one\n"), write("b", "two")], validation=[write("c", "one\r\n")])


def test_a_large_validation_text_is_sampled(write, monkeypatch):
    monkeypatch.setattr(overlap, "_MAX_PROBES", 20)
    monkeypatch.setattr(overlap, "_CHUNK", 1024)
    held = open_corpus([write("new", prose(5000, 20_000)), write("old", prose(5000, 333))])
    assert overlap.repeated(held, open_corpus([write("a", prose(9000))])).tolist() == [1]


def test_repeated_documents_are_left_out_of_the_held_out_end(write):
    texts = [random.Random(n).randbytes(150).hex() for n in range(100)]
    texts[96], texts[98] = texts[3][7:] + "changed", texts[50]
    result = open_splits([write("a.jsonl", jsonl(texts))])
    assert names(result.validation) == ["a.jsonl:96", "a.jsonl:98", "a.jsonl:100"]
    wanted = (texts[95] + texts[97] + texts[99]).encode()
    assert (content(result.validation), len(result.train)) == (wanted, 95)
    assert result.validation.read(299, 601) == wanted[299:601]
    assert "left out 600 bytes at the end that repeat earlier text" in result.notes


def test_an_end_that_only_repeats_is_passed_over(write):
    book = random.Random(0).randbytes(10_000).hex().encode()
    result = open_splits([write("a.txt", book), write("copy.txt", book)])
    assert content(result.train) + content(result.validation)[:100] in book
    assert content(result.validation)[:100] not in content(result.train)


def test_data_that_only_repeats_itself_is_kept_with_a_warning(write):
    with pytest.warns(GzattnWarning, match="look too good"):
        result = open_splits([write("a.txt", "The same line.\n" * 2000)])
    assert result.train.size + result.validation.size == 30_000


def test_one_byte_is_too_little(write):
    with pytest.raises(GzattnError, match="too little"):
        open_splits([write("a.txt", "a")])


def test_no_data_means_the_standard_library():
    result = open_splits([])
    assert 2e6 < result.train.size < 1e7 and 1e5 < result.validation.size < 1e6
    assert {"pydoc/assert", "argparse.py"} <= {*names(result.train), *names(result.validation)}
    assert "standard-library" in result.notes[0]


def test_validation_data_alone_is_refused(write):
    with pytest.raises(GzattnError, match="no training data"):
        open_splits([], validation=[write("mine.txt", "mine")])


def roles(write, paths, sources=("d",)):
    for path in paths:
        write(f"d/{path}", jsonl([path]) if path.endswith(".jsonl") else path)
    found = {file.name[2:]: file.role for file in find_files(sources, ReadOptions()).files}
    return [found[path] for path in paths if path in found]


@pytest.mark.parametrize(
    "form",
    [
        *["{}_sft-00000-of-00001.jsonl", "{} set.txt", "2024{}1.txt", "en-{}-v2.txt", "{}"],
        *["{}_sft/a.txt", "en.{}/x/a.txt", "{}2/a.txt", "{}/a.txt", "x/{} data/a.txt"],
        *["training_data_{}.txt", "train_test_split/{}.txt", "my_eval/{}_a.txt", "{}_code/a.py"],
    ],
)
@pytest.mark.parametrize(
    "words",
    [("train", "dev", "test"), ("Training", "val", "EVAL"), ("train", "valid", "evaluation")],
)
def test_a_splits_word_may_stand_anywhere_in_a_name(write, form, words):
    paths = [form.format(word) for word in words]
    for sources in (["d"], ["d/*"], [f"d/{path}" for path in paths]):
        if sources == ["d"] or not form.endswith(".py"):
            assert roles(write, paths, sources) == ["train", "validation", "test"]


@pytest.mark.parametrize(
    "expected",
    [
        {"corpus.jsonl": "train", "test_gen.jsonl": "test"},
        {"a/train_sft.txt": "train", "b/test_sft.txt": "test"},
        {"train/a.txt": "train", "dev.txt": "validation"},
        {"books/a.txt": "train", "test_books/train rides.txt": "test"},
        {"train.txt": "train", "test_unseen_in_train.txt": "test"},
        {"train.txt": "train", "contest.txt": "train", "tests.txt": "train", "evil.txt": "train"},
        {"train/a.txt": "train", "train/x/test_utils/a.txt": "train", "test/a.txt": "test"},
        {"guide.txt": "train", "dev/notes.txt": "train"},
        {"training_data/a.txt": "train", "books/a.txt": "train"},
        {"test_corpus/a.txt": "train"},
        {"test.jsonl": "train"},
        {"train_data/test.txt": "test", "train_data/train.txt": "train"},
        {"test/train.txt": "test", "test/valid.txt": "test", "a.txt": "train"},
        {"test_train.jsonl": "train", "test.jsonl": "test"},
        {"eval/train_set/train.txt": "train", "eval/test.txt": "test"},
        {"train_lib/a.py": "train", "eval_lib/b.py": "train", "pyproject.toml": "train"},
    ],
)
def test_a_word_counts_where_other_names_bear_it_out(write, expected):
    assert roles(write, expected) == list(expected.values())


@pytest.mark.parametrize("paths", [["train_sft/a.txt", "test/a.txt"], ["train/a", "test_sft/a"]])
def test_a_test_folder_counts_beside_any_train_folder_that_is_named_too(write, paths):
    assert roles(write, paths, ["d/*"]) == ["train", "test"]


@pytest.mark.parametrize("inner", ["val", "dev", "valid/x"])
def test_a_test_folder_goes_before_a_validation_folder_in_it(write, inner):
    paths = ["train/a.txt", f"test/{inner}/a.txt", "test/train_sft/a.txt"]
    assert roles(write, paths, ["d/**/*.txt"]) == ["train", "test", "test"]


@pytest.mark.parametrize("source", ["d/test_sft", "d/test_sft/**/*.txt"])
def test_a_test_folder_with_a_longer_name_is_refused_alone(write, source):
    roles(write, ["train_sft/a.txt", "test_sft/x/a.txt"])
    with pytest.raises(GzattnError, match="only a test split"):
        open_splits([source])
