import copy
import itertools

import pytest
from samples import prose

from gzattn.check.passages import cut, facts, plant
from gzattn.check.plan import HALVES
from gzattn.errors import GzattnError, GzattnWarning


def test_no_fact_gives_its_answer_away():
    tuning, reporting = facts("tuning"), facts("reporting")
    every = tuning + reporting
    assert len(tuning) == len(reporting) >= 50
    for column in range(3):
        assert len({fact[column].lower() for fact in every}) == len(every)
    for fact in every:
        assert fact.answer.lower() not in f"{fact.same} {fact.other}".lower().split()
        assert fact.same.split()[-2:] != fact.other.split()[-2:]


@pytest.fixture(scope="module")
def passages(gpt2_tokenizer):
    runs = cut(gpt2_tokenizer, [prose(80_000).decode()], 2048, 6)
    return [(ids, plant(gpt2_tokenizer, ids, n, 6, ["reporting"])) for n, ids in enumerate(runs)]


def test_each_fact_is_planted_once_and_asked_in_both_wordings(passages, gpt2_tokenizer):
    decode, depths = gpt2_tokenizer.decode, []
    known = {f" {fact.answer}": fact for fact in facts("reporting")}
    for _, passage in passages:
        body = decode(passage.body)
        assert len(passage.body) + max(len(end.ids) for end in passage.endings.values()) == 2048
        for wording, (ids, questions) in passage.endings.items():
            assert len(questions) == 16
            for answer, _ in questions:
                fact = known[decode(ids[answer.start : answer.stop])]
                assert decode(ids[: answer.start]).endswith(f"\n{getattr(fact, wording)}")
                told = f"\n{fact.same} {fact.answer}.\n"
                assert body.count(told) == 1
                depths.append((fact, body.index(told) / len(body)))
    assert len(dict(depths)) == 96
    edges = sorted([0, *dict(depths).values(), 1])
    assert max(b - a for a, b in itertools.pairwise(edges)) < 0.05  # one passage leaves 1/16


def test_only_the_texts_own_tokens_are_scored(passages):
    for ids, passage in passages:
        pairs = [tuple(passage.body[n : n + 2]) for n in passage.own]
        remaining = itertools.pairwise(ids)
        assert len(pairs) > 1400
        assert all(pair in remaining for pair in pairs)  # in the text's order


def test_a_search_plants_both_halves(passages, gpt2_tokenizer):
    passage = plant(gpt2_tokenizer, passages[0][0], 0, 1, HALVES)
    halves = [question.half for question in passage.endings["other"].questions]
    assert halves.count("tuning") == halves.count("reporting") == 16


@pytest.mark.parametrize("size", [100, 10_000])
def test_passages_are_spread_over_the_texts(bytewise, size):
    runs = cut(bytewise, [letter * size for letter in "abc"], 64, 3)
    assert [bytewise.decode(ids) for ids in runs] == [letter * 64 for letter in "abc"]


def test_short_texts_are_joined(bytewise):
    [ids] = cut(bytewise, ["ab"] * 1000, 64, 1)
    assert bytewise.decode(ids).count("ab\n\n") >= 15


def test_a_passage_begins_as_the_models_inputs_do(gpt2_tokenizer, text):
    marking = type(gpt2_tokenizer).from_pretrained(gpt2_tokenizer.name_or_path, add_bos_token=True)
    for ids in cut(marking, [text], 64, 2):
        assert (len(ids), ids[0], ids.count(ids[0])) == (64, marking.bos_token_id, 1)


def test_the_text_is_the_users_turn_and_the_answers_the_assistants(gpt2_tokenizer, text):
    chatty = copy.deepcopy(gpt2_tokenizer)
    chatty.chat_template = "User: {{ messages[0].content }}{{ eos_token * add_generation_prompt }}"
    passage = plant(chatty, cut(chatty, [text], 512, 1)[0], 0, 1, ["reporting"])
    assert chatty.decode(passage.body[: passage.own[0]]) == "User: "
    assert len(passage.body) + max(len(end.ids) for end in passage.endings.values()) == 512
    for ids, questions in passage.endings.values():
        assert ids.count(chatty.eos_token_id) == 1
        assert ids.index(chatty.eos_token_id) < questions[0].answer.start
    for chatty.chat_template in ("{{ raise_exception('no') }}", "it drops the message"):
        with pytest.raises(GzattnError, match="pass --plain"):
            cut(chatty, [text], 512, 1)


def test_a_short_text_gives_fewer_passages_unless_they_were_asked_for(bytewise):
    with pytest.warns(GzattnWarning, match="only 2 of"):
        assert len(cut(bytewise, ["a" * 150], 64, None)) == 2
    with pytest.raises(GzattnError, match="has 150 tokens, and needs 192"):
        cut(bytewise, ["a" * 150], 64, 3)
