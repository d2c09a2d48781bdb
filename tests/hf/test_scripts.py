import re
import runpy
from pathlib import Path

import pytest
from samples import prose

ROOT = Path(__file__).parents[2]


@pytest.mark.usefixtures("gpt2")  # skips where the model cannot be had
def test_the_gpt2_example(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "gpt2.py"), run_name="__main__")
    printed = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    dense, sparse = (float(printed[f"{kind} perplexity"]) for kind in ("dense", "sparse"))
    assert sparse != dense
    assert sparse == pytest.approx(dense, rel=0.12)
    assert len(printed["continuation"].split()) > 3
    assert names["model"].config._attn_implementation == "sdpa"


def benchmark(name):
    return runpy.run_path(str(ROOT / "benchmarks" / name))


@pytest.mark.usefixtures("gpt2_tokenizer")
def test_the_prefill_benchmark_runs(capsys):
    benchmark("hf_prefill.py")["main"](tokens=256, layers=1, rounds=1)
    assert re.search(r"^speed-up: \d+\.\d\dx", capsys.readouterr().out, re.MULTILINE)


def test_the_perplexity_benchmark_compares_equal_budgets(llama, tmp_path):
    script = benchmark("hf_perplexity.py")
    for n in range(2):
        (tmp_path / f"{n}.txt").write_bytes(prose(4000, 4000 * n))
    ids = script["passages"](tmp_path, llama.tokenizer, 1, 128)
    for settings in list(script["masks"](4).values())[1:4]:
        llama.enable(**settings)
        losses, share = script["measure"](llama.model, ids)
        assert share == pytest.approx(sum(min(row, 7) for row in range(1, 33)) / (32 * 33 / 2))
        assert losses == pytest.approx([llama.model(x, labels=x).loss.item() for x in ids])
