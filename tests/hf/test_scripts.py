import re
import runpy
from pathlib import Path

import pytest
from samples import prose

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


def benchmark(name):
    return runpy.run_path(str(ROOT / "benchmarks" / name))


@pytest.mark.usefixtures("gpt2_tokenizer")
def test_the_speed_benchmark_runs_and_resumes(capsys, tmp_path):
    main = benchmark("hf_speed.py")["main"]
    main.__wrapped__.__globals__.update(STEPS=1)
    main.__wrapped__.__globals__["SHAPE"].update(hidden_size=36, intermediate_size=8)
    printed = []
    for _ in range(2):
        main(tmp_path / "times.json", lengths=(256,), prefill_layers=1, layers=2, rounds=2)
        printed.append(capsys.readouterr().out)
    assert len(re.findall(r"\d\.\d\dx ± ", printed[0])) == 7
    assert printed[0] == printed[1]


def test_the_quality_benchmark_compares_equal_budgets(llama):
    script, ids = benchmark("hf_quality.py"), llama.ids(512)
    visited = sum(min(row, 6) * 32 * 32 + 32 * 33 // 2 for row in range(16)) / (512 * 513 / 2)
    for settings in list(script["MASKS"].values())[1:-1]:
        if "block_size" in settings:
            continue
        llama.enable(**{"block_size": 32, "top_k": 4} | settings)
        share, loss = script["measure"](llama.model, ids[0].tolist())
        extras = "open_blocks" in settings or settings["method"] == "lz"
        assert visited < share < visited + 0.04 if extras else share == pytest.approx(visited)
        assert loss == pytest.approx(llama.model(ids, labels=ids).loss.item())


def test_smaller_blocks_keep_to_the_budget(llama):
    script, ids = benchmark("hf_quality.py"), llama.ids(1024)
    [settings] = [own for own in script["MASKS"].values() if "block_size" in own]
    llama.enable(**settings)
    share, _ = script["measure"](llama.model, ids[0].tolist())
    skipped = [max(row - 2, 0) for row in range(128)]
    keys = sum(4.5 + 8 * min(row, 2) + n + 8 * min(n, 17) for row, n in enumerate(skipped))
    assert 8 * keys / (1024 * 1025 / 2) < share < 0.42  # the rest are links


def test_gzip_selects_a_secret_among_text_that_repeats(gpt2_tokenizer):
    passages = [gpt2_tokenizer(f" {word}" * 1024).input_ids for word in ("nothing", "always")]
    rows = benchmark("hf_quality.py")["selection"](passages, gpt2_tokenizer, draws=2).splitlines()
    by_gzip, by_hash = (min(map(int, re.findall(r"(\d+)%", row))) for row in rows[2:4])
    assert by_gzip > max(by_hash, 50)


def test_planted_secrets_lie_between_the_first_block_and_the_window(gpt2_tokenizer):
    passage = gpt2_tokenizer(prose(6000).decode()).input_ids[:1024]
    for number in range(6):
        ids, places = benchmark("hf_quality.py")["planted"](passage, gpt2_tokenizer, number, 6)
        assert len(ids) == 1024
        for own, pattern in zip(places, (r"( \d+){8}", r"( [a-z]+){8}"), strict=True):
            assert re.fullmatch(pattern, gpt2_tokenizer.decode([ids[n] for n in own]))
            for asked in (own[:4], own[4:]):
                secret = [ids[n] for n in asked]
                first = next(n for n in range(1024) if ids[n : n + 4] == secret)
                assert 1 <= first // 32 <= (first + 3) // 32 < asked[0] // 32 - 5
