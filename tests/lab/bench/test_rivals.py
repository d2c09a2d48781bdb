"""The parts of benchmarks/rivals.py that need no other runtime."""

import importlib
import sys
from pathlib import Path

import pytest


@pytest.fixture
def rivals(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    for name in ("onnx", "openvino"):
        monkeypatch.setitem(sys.modules, name, None)
    script = importlib.import_module("rivals")
    monkeypatch.setattr(script, "SHAPES", [(4, 2, 64)])
    return script


def test_missing_rivals_are_named_and_the_others_compared(rivals, capsys):
    rivals.main(lengths=(300,), rounds=1, cache_mb=1)
    out = capsys.readouterr().out
    assert all(f"{name}: left out" in out for name in ("ONNX Runtime", "OpenVINO", "ggml"))
    rows = [line.split() for line in out.splitlines() if " PyTorch SDPA " in line]
    assert [(row[0], row[3]) for row in rows] == [("prefill", "1"), ("decode", "4")]


def test_a_wrong_result_fails_the_run(rivals, monkeypatch, capsys):
    class Wrong(rivals.Sdpa):
        def ways(self, job):
            return super().ways(rivals.Job(job.q, job.k, job.v.half().float(), b"", job.layers))

    monkeypatch.setattr(rivals, "Sdpa", Wrong)
    with pytest.raises(SystemExit, match="differ"):
        rivals.main(lengths=(300,), rounds=1, cache_mb=1)
    assert "plain: WRONG RESULT" in capsys.readouterr().out
