"""What every registered method must hold, whoever wrote it."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import CAUSAL_METHODS, MASK_METHODS, prose

from gzattn import Cache, GzattnWarning, attention, build_mask
from gzattn.masks import METHODS, MaskConfig, mask_from_data
from gzattn.masks.build import Document, mask_from_documents
from gzattn.masks.methods.compression import GzipTopK
from gzattn.masks.methods.links import LZ

SCORES = st.lists(st.integers(0, 5), min_size=1, max_size=30)


def configs(method):
    small = st.integers(0, 3)
    sizes = {"block_size": st.integers(1, 3), "window": small, "top_k": small, "sinks": small}
    return st.builds(MaskConfig, method=st.just(method), split_heads=st.booleans(), **sizes)


def streamed(scores, config, heads=4):
    method = config.start()
    table = torch.zeros(1, heads, len(scores), len(scores), dtype=torch.bool)
    for row, score in enumerate(scores):
        for head, role in enumerate(method.roles(heads)):
            table[0, head, row, method.attended(role)] = True
        method.advance(score)
    return table


def pattern(text, config):
    return mask_from_data(text, config, 4).to_bias()


@pytest.mark.parametrize("method", CAUSAL_METHODS)
@given(data=st.data(), scores=SCORES, heads=st.integers(1, 6))
def test_the_whole_sequence_equals_step_by_step(method, data, scores, heads):
    config = data.draw(configs(method))
    length = len(scores) * config.block_size
    document = Document(length, np.array(scores), np.zeros(length, np.uint8))
    built = mask_from_documents([[document]], config, heads, length)
    assert torch.equal(streamed(scores, config, heads), built.to_blocks())


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].linked])
@given(data=st.data(), cuts=st.lists(st.integers(0, 200), max_size=5))
def test_links_found_in_pieces_equal_those_of_the_whole(method, data, cuts):
    config, text = data.draw(configs(method)), np.frombuffer(prose(200), np.uint8)
    whole, rule = mask_from_data(text[None], config, 4).layout, config.start()
    parts = [rule.follow(piece, rule.roles(4)[-1])[:2] for piece in np.split(text, sorted(cuts))]
    for table, own in zip((whole.links, whole.priors), zip(*parts, strict=True), strict=True):
        assert np.array_equal(table[0], np.concatenate(own))


@pytest.mark.parametrize("method", [name for name in MASK_METHODS if METHODS[name].retreats])
@given(data=st.data(), moves=st.lists(st.tuples(SCORES, st.integers(0, 30)), max_size=4))
def test_a_method_that_retreats_equals_a_fresh_one(method, data, moves):
    config = data.draw(configs(method))
    rule, history = config.start(), []
    for scores, back in moves:
        history += scores
        for score in scores:
            rule.advance(score)
        for _ in range(min(back, len(history))):
            rule.retreat()
            history.pop()
        fresh = config.start()
        for score in history:
            fresh.advance(score)
        assert (rule.row, rule.far(), rule.kept()) == (fresh.row, fresh.far(), fresh.kept())


def test_a_way_back_is_not_inherited_past_a_step_of_its_own():
    counting = type("Counting", (GzipTopK,), {"advance": lambda self, score: None})
    finding = type("Finding", (LZ,), {"find": lambda self, items: None})
    assert (counting.retreats, finding.retreats, finding.crops) == (False, True, False)


@given(SCORES)
def test_the_papers_methods_step_with_causal_flags(scores):
    assert torch.equal(streamed(scores, MaskConfig("gzip")), streamed(scores, MaskConfig()))
    unsplit = MaskConfig("gzip-causal", window=0, split_heads=False)
    assert torch.equal(streamed(scores, MaskConfig("literal")), streamed(scores, unsplit))


@pytest.mark.parametrize("method", MASK_METHODS)
def test_a_method_is_causal_exactly_if_it_says_so(method):
    config, text = MaskConfig(method, block_size=16, top_k=2), prose(400)
    survives = []
    for cut in (97, 200, 303):
        before, after = (pattern(x, config) for x in (text, text[:cut] + b"a" * (400 - cut)))
        survives.append(torch.equal(before[:, :, :cut], after[:, :, :cut]))
    assert all(survives) == METHODS[method].causal


@pytest.mark.parametrize("method", MASK_METHODS)
@given(data=st.data(), scores=SCORES)
def test_no_block_is_dropped_before_its_last_use(method, data, scores):
    rule = data.draw(configs(method)).start()

    def held(role):
        return {*rule.attended(role), *(rule.kept() if role.far else ())}

    for score in scores:
        before = {role: held(role) for role in rule.roles(4)}
        rule.advance(score)
        for role, blocks in before.items():
            assert held(role) <= blocks | {rule.row}


@pytest.mark.parametrize("method", MASK_METHODS)
def test_a_method_reads_the_settings_that_it_lists_and_no_others(method):
    others = {"window": 3, "scorer": "hash", "top_k": 1, "split_heads": False, "mask_seed": 1}
    others |= {"links": 1, "min_match": 2, "reach": 50, "fade": 20}
    config, text = MaskConfig(method, block_size=16), prose(400)
    read = {
        name
        for name, value in others.items()
        if not torch.equal(
            pattern(text, config), pattern(text, dataclasses.replace(config, **{name: value}))
        )
    }
    assert read == set(METHODS[method].settings)


@pytest.mark.parametrize("method", MASK_METHODS)
def test_a_method_streams_exactly_if_its_blocks_stay_near(method):
    mask = mask_from_data(prose(1600), MaskConfig(method, block_size=16), 4)
    queries, keys = mask.to_blocks().nonzero()[:, 2:].T
    assert ((queries - keys).max() < 10) == METHODS[method].streams


def test_a_setting_that_the_method_ignores_draws_one_warning(recwarn):
    for _ in range(2):
        build_mask(prose(99), "lz", top_k=37, links=2)
        build_mask(prose(99), "gzip-topk", top_k=37)
    assert [str(x.message).partition(":")[0] for x in recwarn] == ["the method lz ignores top_k"]
    assert recwarn[0].category is GzattnWarning


@pytest.mark.parametrize("split_heads", [False, True])
def test_a_method_may_have_links_and_scored_blocks(monkeypatch, split_heads):
    class Both(LZ, GzipTopK):
        settings = (*LZ.settings, *GzipTopK.settings)

    monkeypatch.setitem(METHODS, "both", Both)
    text, qkv = prose(700), torch.randn(3, 1, 4, 700, 8)
    options = {"block_size": 16, "split_heads": split_heads}
    mask = build_mask(text, "both", 4, **options)
    assert torch.equal(mask.to_links(), build_mask(text, "lz", 4, **options).to_links())
    blocks = build_mask(text, "gzip-topk", 4, block_size=16, split_heads=False).to_blocks()
    assert torch.equal(mask.to_blocks()[:, 0], blocks[:, 0])
    expected = attention(*qkv, mask, backend="reference")  # where no key can count twice
    torch.testing.assert_close(attention(*qkv, mask), expected)
    cache, parts = Cache("both", 4, **options), []
    for start, stop in itertools.pairwise([0, 300, *range(640, 701)]):
        cache.extend(text[start:stop])
        parts.append(cache.attention(0, *qkv[..., start:stop, :]))
    torch.testing.assert_close(torch.cat(parts, 2), expected)


@pytest.mark.parametrize("command", ["train", "eval", "inspect"])
def test_help_describes_every_method(cli, command):
    shown = " ".join(cli(command, "--help")[1].replace("│", " ").split())
    for name, method in METHODS.items():
        assert f"{name} ({method.help})" in shown
