"""The rules of benchmarks/cluster_rivals.py."""

import importlib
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


@torch.no_grad()
def test_a_reader_gives_stocks_predictions_under_a_rule_that_reads_all(rules, llama):
    ids = llama.ids(LENGTH)[0].tolist()
    reader = importlib.import_module("cluster_rivals").Reader(llama.model, ids[:-QUERIES])
    stock, _ = reader.read(ids[-QUERIES:])
    ours, work = reader.read(ids[-QUERIES:], rules.Ours(1e-20))
    torch.testing.assert_close(ours, stock, rtol=0, atol=1e-4)
    assert work > 1 > reader.read(ids[-QUERIES:], rules.Ours(0.3))[1]
