import hashlib
import runpy
import sys
from pathlib import Path

import pytest
import torch
from samples import prose

import gzattn

ROOT = Path(__file__).parent.parent


def run(name, module="__main__"):
    return runpy.run_path(str(ROOT / "examples" / name), run_name=module)


def test_own_model_learns_through_the_attention_call(capsys):
    model = run("own_model.py")["model"]
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert losses[-1] < losses[0] - 1
    assert all(layer.qkv.weight.grad.any(dim=1).all() for layer in model.layers)


def test_the_llama_learns_and_sees_distant_tokens_only_through_links(capsys):
    model = run("llama.py")["model"]
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[:-1]]
    assert losses[-1] < losses[0] - 1
    assert all(module.cells.grad.any() for module in (*model.biases, model.votes))
    ids = torch.arange(1000, 1512).repeat(3, 1)
    ids[:, -1] = ids[0, 10]  # so the last position links to 11
    ids[1, 11] = ids[2, 12] = 7
    same, linked, unlinked = model(ids)[:, -1]
    torch.testing.assert_close(unlinked, same)
    assert (linked - same)[8:1000].abs().max() > 1e-3  # not only the two that get a vote
    ids, cache = ids[:, :200] % 30, gzattn.Cache(**run("llama.py", "llama")["LZ"])
    with torch.no_grad():
        pieces = [model(piece, cache) for piece in ids.split([190, 1, 1, 8], 1)]
        torch.testing.assert_close(torch.cat(pieces, 1), model(ids))
    sample = model.generate(ids, 20)
    assert torch.equal(sample[:, 200:], model(sample[:, :-1])[:, 199:].argmax(-1))


@pytest.mark.slow
def test_the_comparison_of_token_models_resumes(tmp_path, monkeypatch, capsys):
    for number, split in enumerate(("train", "test")):
        (tmp_path / split).mkdir()
        (tmp_path / split / "a.txt").write_bytes(prose(9000 // 9**number, 9000 * number))
    out = tmp_path / "results.jsonl"
    words = [f"a={tmp_path}", "--out", str(out), "--steps", "1", "--seeds", "1"]
    monkeypatch.setattr(sys, "argv", ["token_models.py", *words])
    monkeypatch.setenv("MALLOC_ARENA_MAX", "8")  # so that it leaves this process's allocator alone
    tables = []
    for _ in range(2):
        runpy.run_path(str(ROOT / "benchmarks" / "token_models.py"), run_name="__main__")
        tables.append(capsys.readouterr().out)
        runs = out.read_text().splitlines(keepends=True)
        assert len(runs) == 6
        out.write_text("".join(runs[:5]))
    assert tables[0] == tables[1] and tables[0].count("`lz`") == 3


def test_own_pattern_equals_sdpa():
    names = run("own_pattern.py")
    assert names["mask"].to_blocks()[0, 1, 13].nonzero().flatten().tolist() == [5, 9, 11, 12, 13]
    torch.testing.assert_close(names["out"], names["expected"])


def test_mask_statistics_of_a_text_with_a_known_answer(tmp_path, monkeypatch, capsys):
    noise = hashlib.shake_128(b"").digest(128)
    (tmp_path / "book.txt").write_bytes((noise + bytes(128)) * 64)  # every other block is literal
    monkeypatch.setattr(sys, "argv", ["mask_statistics.py", str(tmp_path)])
    runpy.run_path(str(ROOT / "benchmarks" / "mask_statistics.py"), run_name="__main__")
    out = capsys.readouterr().out
    assert "literal share: 50.0%" in out
    assert f"long-range pairs: {32 * 31 // 2} " in out
    assert "changed by another second half: 0%" in out
