"""The rules of benchmarks/cluster_rivals.py, and its stored results."""

import importlib
import json
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

ROOT = Path(__file__).parents[2]
LENGTH, QUERIES = 1100, 70  # the last queries have first one span behind them, and then two


@pytest.fixture
def rules(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("cluster_rivals_rules")


@pytest.fixture
def qkv():
    generator = torch.Generator().manual_seed(0)
    shapes = [(1, 4, QUERIES, 16), (1, 2, LENGTH, 16), (1, 2, LENGTH, 16)]
    return [torch.randn(shape, generator=generator) for shape in shapes]


def test_the_window_sees_and_counts_the_sinks_and_the_latest_blocks(rules, qkv):
    keys = torch.arange(LENGTH)
    queries = keys[-QUERIES:, None]
    seen = (keys <= queries) & ((keys < 4) | (keys // 32 >= queries // 32 - 4))
    out, work = rules.Window(3)(*qkv, 0.25)
    torch.testing.assert_close(out, F.scaled_dot_product_attention(*qkv, seen, enable_gqa=True))
    assert work == seen.sum()


@pytest.mark.parametrize("name", ["Means", "Bounds"])
def test_a_rival_finds_a_key_that_stands_out(rules, qkv, name):
    q, k, v = qkv
    q, k[:, :, 300] = q.abs() + 1, 20
    out, _ = getattr(rules, name)(1)(q, k, v, 0.25)
    torch.testing.assert_close(out, v[:, :, 300, None].repeat_interleave(2, 1).expand_as(out))


def test_the_stored_results_cover_every_rule_at_our_work(rules):
    stored = json.loads((ROOT / "docs/study/clusters/results/rivals.json").read_text())
    passages = [x for name, x in stored["trials"].items() if name.startswith(("books", "code"))]
    table = importlib.import_module("cluster_rivals").passage_table(passages)
    assert len(table.splitlines()) == 2 + len(rules.SWEEPS)
    assert "nan" not in table
