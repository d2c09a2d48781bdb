"""The rules of benchmarks/cluster_rivals.py, and the decoding of benchmarks/ruler.py."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from gzattn.hf.checking import Side

LENGTH, QUERIES = 1100, 70


@pytest.fixture
def rules(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("cluster_rivals_rules")


@pytest.fixture
def call():
    generator = torch.Generator().manual_seed(0)
    qkv = [torch.randn(2, n, 32, generator=generator) for n in (2 * QUERIES, LENGTH, LENGTH)]
    return *qkv, torch.arange(LENGTH - QUERIES, LENGTH).repeat(2), 0.3


def test_a_rule_that_reads_nearly_all_is_nearly_dense(rules, call):
    dense, all_keys = rules.Dense()(*call)
    everything = [rules.Quest(pages=99), rules.Twilight(candidates=1, p=1), rules.Ours(0, 1e-20)]
    for rule in [*everything, rules.FourBits()]:
        out, work = rule(*call)
        assert (out - dense).norm() < 0.2 * dense.norm()
        assert work > all_keys if rule in everything else 0.3 < work / all_keys < 0.4


def test_a_rival_finds_a_key_that_stands_out(rules, call):
    q, k, v, *rest = call
    q, k[:, 300] = q.abs() + 1, 20
    for rule in (rules.Quest(pages=1), rules.Twilight()):
        torch.testing.assert_close(rule(q, k, v, *rest)[0], v[:, 300, None].expand_as(q))


def test_a_fitted_rival_reads_the_bytes_that_it_is_given(rules, call):
    q, k, _, *rest = call
    samples, dense = [rules.Sample(n, q, k, *rest) for n in range(10)], rules.Dense()(*call)[1]
    for rule in (rules.Quest(1), rules.Twilight(1, candidates=0.5)):
        work = rule.fitted(0.35, samples)(*call)[1]
        assert 0.349 < 0.1 + 0.9 * work / dense < 0.365


@torch.no_grad()
def test_an_answer_is_that_of_greedy_decoding(rules):
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    config = AutoConfig.for_model("llama", vocab_size=99, num_hidden_layers=1, **sizes)
    side = Side(model := AutoModelForCausalLM.from_config(config), None, None)
    ids, answer = list(range(3, 40)), importlib.import_module("ruler").answer
    greedy = model.generate(torch.tensor([ids]), min_new_tokens=5, max_new_tokens=5)[
        0, 37:
    ].tolist()
    cache, words = side.feed(ids[:30]).cache, SimpleNamespace(eos_token_id=config.eos_token_id)
    words.decode = lambda ids, **_: ids
    for same in range(4):
        right = greedy[:same] + [(token + 1) % 99 for token in greedy[same:3]]
        assert answer(side, cache, words, ids[30:], right)[1] == (right if same == 3 else greedy)
        assert cache.get_seq_length() == 30
