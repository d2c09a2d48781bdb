"""The usual shapes of fine-tuning data, and what pandas writes."""

import json
import math

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lm.data.support import contents, documents

from gzattn.errors import GzattnError
from gzattn.lm.data import ReadOptions, open_corpus, read_text


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def parts(*typed, key="value"):
    return [{"type": kind, key: text} for kind, text in typed]


def turns(*spoken):
    return [{"from": speaker, "value": text} for speaker, text in spoken]


ASKED, GOOD, BAD = said("user", "Q"), said("assistant", "A"), said("assistant", "xxx")
CALL = {"type": "function", "function": {"name": "x", "arguments": "xx"}}
# Capitals are to be read, and no x is.
SHAPES = {
    "alpaca": ({"output": "A", "input": "I", "instruction": "Q"}, "QIA"),
    "alpaca with text": ({"instruction": "x", "output": "x", "text": "T"}, "T"),
    "history": ({"instruction": "Q", "output": "A", "history": [["H", "I"]]}, "HIQA"),
    "dolly": ({"instruction": "Q", "context": "C", "response": "A", "category": "xx"}, "QCA"),
    "orca": ({"id": "x", "system_prompt": "S", "question": "Q", "response": "A"}, "SQA"),
    "completion": ({"prompt": "Q", "completion": "A", "label": True}, "QA"),
    "completion of a chat": ({"prompt": [ASKED], "completion": [GOOD]}, "QA"),
    "answer": ({"question": "Q", "answer": "Q"}, "QQ"),
    "pair": ({"prompt": "Q", "chosen": "A", "rejected": "xxx"}, "QA"),
    "pair alone": ({"chosen": "A", "rejected": "xxx"}, "A"),
    "pair of chats": ({"chosen": [ASKED, GOOD], "rejected": [BAD]}, "QA"),
    "pair after a chat": ({"messages": [ASKED], "chosen": GOOD, "rejected": BAD}, "QA"),
    "openai pair": (
        {"input": {"messages": [ASKED]}, "preferred_output": [GOOD], "non_preferred_output": [BAD]},
        "QA",
    ),
    "chat and its prompt": ({"prompt": "x", "messages": [ASKED, GOOD]}, "QA"),
    "sharegpt": (
        {"system": "S", "conversations": turns(("human", "Q"), ("function_call", "xx"))},
        "SQ",
    ),
    "tool calls": (
        {"messages": [ASKED, said("assistant", None, tool_calls=[CALL]), said("tool", "R"), GOOD]},
        "QRA",
    ),
    "reasoning": ({"messages": [said("assistant", "A", reasoning_content="xx")]}, "A"),
    "gemini": ({"contents": [{"role": "user", "parts": [{"text": "Q"}, {"uri": "x"}]}]}, "Q"),
    "typed speakers": ({"messages": parts(("human", "Q"), ("image", "x"), key="content")}, "Q"),
}
for key in ("value", "content", "text"):
    kinds = ["image_url", "audio", "tool_call", "tool_result", "unheard_of"]
    typed = parts(("input_text", "Q"), *((kind, "x") for kind in kinds), ("text", "A"), key=key)
    SHAPES[f"parts with {key}"] = ({"messages": [said("user", typed)]}, "QA")


@pytest.mark.parametrize("shape", SHAPES)
def test_only_the_text_is_read(write, shape):
    record, letters = SHAPES[shape]
    pq.write_table(pa.Table.from_pylist([record]), "a.parquet")
    for path in [
        write("a.jsonl", json.dumps(record)),
        write("a", json.dumps([record])),
        "a.parquet",
    ]:
        corpus = open_corpus([path])
        assert contents(corpus) == ["\n".join(letters).encode()]


def test_a_prompt_that_the_preferred_chat_repeats_is_read_once(write):
    for more in ({}, {"messages": [ASKED, GOOD]}):
        record = {"prompt": "Q", "chosen": [ASKED, GOOD], "rejected": [ASKED, BAD]} | more
        assert documents(write("a.jsonl", json.dumps(record))) == [b"Q\nA"]


def test_a_pair_in_a_table(write):
    path = write("a.csv", "id,Prompt,chosen,rejected\n1,Why,Because,No é\n2,How,So,\n")
    assert read_text(path) == b"Why\nBecause\nHow\nSo"


def test_several_fields_are_joined(write):
    rows = [{"body": "b", "title": "t", "n": 1}, {"body": "c"}]
    pq.write_table(pa.Table.from_pylist(rows), "a.parquet")
    for path in ["a.parquet", write("a", json.dumps(rows)), write("a.csv", "body,title\nb,t\nc,")]:
        assert documents(path, field="title,body") == [b"t\nb", b"c"]
        with pytest.raises(GzattnError, match=r"no field '.*titel"):
            documents(path, field="titel,body")
    assert documents(write("a", '{"a,b": "one name", "a": "x"}'), field="a,b") == [b"one name"]
    assert documents(write("a", '{"a": {"b": "1"}, "c": "2"}'), field="c, a.b") == [b"2\n1"]


def frame(orient, names, index):
    """As DataFrame.to_json writes it."""
    data = [[1, "first"], [2, None], [3, "third"]]
    rows = [dict(zip(names, row, strict=True)) for row in data]
    by_label = dict(zip(index, rows, strict=True))
    forms = {
        "columns": {name: {label: row[name] for label, row in by_label.items()} for name in names},
        "index": by_label,
        "records": rows,
        "split": {"columns": names, "index": index, "data": data},
        "table": {"schema": {"fields": [{"name": name} for name in names]}, "data": rows},
    }
    return forms[orient]


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table"])
@pytest.mark.parametrize("index", [[0, 1, 2], [10, 2, 7], ["x", "y", "z"]])
def test_every_orient_of_a_frame(write, orient, index):
    for name, indent in [("a.json", None), ("a", 2)]:
        path = write(name, json.dumps(frame(orient, ["id", "text"], index), indent=indent))
        assert documents(path) == [b"first", b"third"]
    path = write("b.json", json.dumps(frame(orient, ["id", "body"], index)))
    with pytest.raises(GzattnError, match=r"it has 'id', 'body'\): choose one with --field"):
        documents(path)
    assert documents(path, field="body") == [b"first", b"third"]


def test_a_frame_longer_than_the_head(write):
    texts = {n: f"Row {n}." + " " * 999 for n in range(200)}
    path = write("a.json", json.dumps({"id": dict.fromkeys(texts, 1), "text": texts}))
    assert documents(path) == [text.encode() for text in texts.values()]


def test_rows_without_names_give_advice_that_works(write):
    path = write("a.json", '[[0, "first"], [1, "second"]]')
    with pytest.raises(GzattnError, match="as in --field 1"):
        documents(path)
    assert documents(path, field="1") == [b"first", b"second"]


@pytest.mark.parametrize(
    "value",
    [
        ["a", None, "b"],
        [math.nan, "a", "b"],
        [{"text": math.nan}, {"text": "a"}, {"text": "b"}],
        {"id": {"0": 1, "1": 2, "2": 3}, "text": {"0": "a", "2": "b"}},
        [[said("user", "a")], [], [said("user", "b")]],
    ],
)
def test_strings_and_missing_texts(write, value):
    for name in ("a.json", "a"):
        corpus = open_corpus([write(name, json.dumps(value))])
        assert contents(corpus) == [b"a", b"b"]
        assert corpus.notes == [f"skipped 1 empty record in {name}"]


@pytest.mark.parametrize("text", ['["Quoted"] and prose\n', '[["a link"]]\n\nA page\n', "[[1, 2]]"])
def test_text_that_begins_as_an_array_is_text(write, text):
    assert documents(write("a", text)) == [text.encode()]


def test_nested_records_are_no_frames(write):
    with pytest.raises(GzattnError, match="it has '0', '1'"):
        documents(write("a.jsonl", '{"0": "a", "1": "b"}\n' * 2))
    path = write("a.jsonl", '{"pair": {"en": "a", "de": "b"}}\n' * 2)
    with pytest.raises(GzattnError, match=r"such as pair\.en"):
        documents(path, field="pair")
    assert (
        read_text(write("a", '{"pair": {"en": "a", "de": ""}}'), ReadOptions(field="pair.en"))
        == b"a"
    )


@pytest.mark.parametrize(("number", "text"), [(40, b"40"), (0, b"0"), (-0.25, b"-0.25")])
def test_a_number_beside_text_is_read_as_in_csv(write, tmp_path, number, text):
    record = {"question": "Q", "answer": number}
    pq.write_table(pa.Table.from_pylist([record]), table := tmp_path / "a.parquet")
    saved = write("a.jsonl", json.dumps(record)), write("a.csv", f"question,answer\nQ,{number}\n")
    for path in (*saved, table):
        assert documents(path) == [b"Q\n" + text]
        assert documents(path, field="answer,question") == [text + b"\nQ"]
    assert documents(write("b.jsonl", json.dumps(record | {"question": None}))) == [text]


@pytest.mark.parametrize(("question", "answer"), [(1, 2), ("Q", True), ("Q", 2**53 + 1)])
def test_other_values_are_no_text(write, question, answer):
    with pytest.raises(GzattnError, match="is not a string"):
        documents(write("a.jsonl", json.dumps({"question": question, "answer": answer})))
