import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.usefixtures("gpt2")  # skips where the model cannot be had
@pytest.mark.slow
def test_the_gpt2_example(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "gpt2.py"), run_name="__main__")
    printed = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    dense, sparse = (float(printed[f"{kind} perplexity"]) for kind in ("dense", "sparse"))
    assert sparse != dense
    assert sparse == pytest.approx(dense, rel=0.02)
    assert len(printed["continuation"].split()) > 3
    assert names["model"].config._attn_implementation == "sdpa"
