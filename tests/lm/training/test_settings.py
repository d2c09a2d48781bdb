import math
import re
from inspect import signature
from pathlib import Path

import pytest
import torch
from lm.training.support import assert_identical, flags

from gzattn import GzattnError
from gzattn.cli.train import train as command
from gzattn.lm.model import ByteLM
from gzattn.lm.training import PRESETS, Settings
from gzattn.lm.training.checkpoint import read_header
from gzattn.lm.training.settings_file import read_settings

PAGE = (Path(__file__).parents[3] / "docs/training.md").read_text(encoding="utf-8")


def test_the_paper_preset_has_the_papers_values():
    paper = {
        "dim": 768,
        "layers": 12,
        "heads": 12,
        "ffn": 3072,
        "seq_len": 8192,
        "dropout": 0.1,
        "positions": "learned",
        "method": "gzip",
        "block_size": 128,
        "window": 1,
        "sinks": 0,
        "scorer": "gzip",
        "split_heads": True,
        "lr": 3e-4,
        "weight_decay": 0.1,
        "eps": 1e-8,
        "beta1": 0.9,
        "beta2": 0.95,
        "warmup_steps": 2000,
        "steps": 20_000,
        "batch_size": 16,
        "micro_batch": 1,
        "checkpoint_activations": True,
        "seed": 42,
        "eval_chunks": 30,
    }
    assert paper.items() <= Settings.resolve(preset="paper").flat().items()


@pytest.mark.parametrize(("seq_len", "count"), [(8192, 91_544_064), (4096, 88_398_336)])
def test_the_paper_preset_has_the_papers_size(seq_len, count):
    with torch.device("meta"):
        model = ByteLM(Settings.resolve(preset="paper", seq_len=seq_len).model)
    assert sum(parameter.numel() for parameter in model.parameters()) == count


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_are_complete(preset):
    settings = Settings.resolve(preset=preset)
    assert settings.flat() == Settings().flat() | PRESETS[preset] | {"preset": preset}
    assert Settings.from_flat(settings.flat()) == settings


def test_the_docs_give_the_presets_values():
    rows = re.findall(r"^\| `(\w+)` \| (.*) \|$", PAGE, re.MULTILINE)
    assert len(rows) > 5
    for name, shown in rows:
        values = [getattr(Settings.resolve(preset=preset), name) for preset in PRESETS]
        values = [str(value).lower().removesuffix(".0") for value in values]
        assert shown.split(" | ") == values, f"update {name} in docs/training.md"


def test_the_defaults_are_those_that_the_manual_recommends():
    assert Settings.resolve() == Settings.resolve(preset="fast")
    contexts = [{"steps": 121}, {"steps": 120}, {"steps": 120, "vote_context": 99}]
    assert [Settings.resolve(**given).vote_context for given in contexts] == [2**19, 0, 99]
    tiny = {"preset": "tiny", "seq_len": 512}
    assert Settings.resolve(**tiny, method="lz").fade == 512
    assert Settings.resolve(**tiny, method="lz", fade=0).fade == Settings.resolve(**tiny).fade == 0


def test_every_setting_has_a_flag():
    assert Settings.specs().keys() <= signature(command).parameters.keys()


def test_the_schedule_warms_up_and_decays():
    settings = Settings.resolve(
        preset="tiny", lr=2.0, steps=110, warmup_steps=10, final_lr_ratio=0.1
    )
    assert [settings.lr_at(step) for step in (1, 5, 10, 11, 61, 110)] == pytest.approx(
        [0.2, 1, 2, 2, 1.1, 0.2 + 0.9 * (1 + math.cos(0.99 * math.pi))]
    )


def test_a_short_run_shortens_only_the_presets_warm_up():
    assert Settings.resolve(preset="paper", steps=50).warmup_steps == 5
    assert Settings.resolve(preset="paper", steps=50, warmup_steps=40).warmup_steps == 40


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"preset": "huge"}, "choose from tiny, small, paper"),
        ({"step": 3}, "did you mean steps"),
        ({"steps": 0}, "steps must be between 1"),
        ({"steps": True}, "steps must be an integer"),
        ({"lr": "1e-3"}, "lr must be a number"),
        ({"lr": math.nan}, "lr must be above 0"),
        ({"beta2": 1}, "beta2 must be at least 0 and below 1"),
        ({"precision": "fp16"}, "choose from auto, fp32, bf16"),
        ({"data": [1]}, "data must be a path"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(GzattnError, match=message):
        Settings.resolve(**given)


def test_flags_override_the_file_which_overrides_the_preset(cli, text, run, tmp_path):
    (tmp_path / "book.txt").write_bytes(text.read_bytes())
    config = tmp_path / "my.toml"
    config.write_text(
        'preset = "small"\ndata = "book.txt"\nsteps = 7\nweight-decay = 0\nsplit_heads = true\n'
    )
    given = [flag for flag in flags(out=run, steps=2) if not flag.startswith("--preset")]
    assert cli("train", "--config", config, "--no-split-heads", *given)[0] == 0
    settings = read_header(run).settings
    assert (settings.steps, settings.model.split_heads) == (2, False)
    assert (settings.weight_decay, settings.data) == (0, (str(tmp_path / "book.txt"),))
    assert (settings.preset, settings.beta2) == ("small", 0.95)


def test_the_saved_settings_repeat_the_run(cli, train, run, tmp_path):
    saved = train(run, dropout=0.1, seed=7)
    assert read_settings(run / "settings.toml") == saved.settings.flat()
    again = tmp_path / "again"
    assert cli("train", "--config", run / "settings.toml", "--out", again, "--device=cpu")[0] == 0
    assert_identical(again, run)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_settings_file_as_people_save_it(encoding, newline, tmp_path):
    path = tmp_path / "my.toml"
    path.write_text('# é\nsteps = 2e4\nfield = "téxt"\n', encoding=encoding, newline=newline)
    assert read_settings(path) == {"steps": 20_000, "field": "téxt"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"steps = 1\nlr = 0,1\n", "not valid TOML.*line 2"),
        (b"[model]\ndim = 8\n", r"remove the line \[model\]"),
        (b"seq_len = 8\nseq-len = 9\n", "seq_len is set twice"),
        (b"Steps = 8\n", "did you mean steps"),
        (b"steps = 1\n# caf\xe9\n", "line 2 .* save the file as UTF-8"),
        ("# é".encode("utf-16-le"), "save the file as UTF-8"),
    ],
)
def test_a_bad_settings_file_is_named(content, message, tmp_path):
    (tmp_path / "my.toml").write_bytes(content)
    with pytest.raises(GzattnError, match=rf"my\.toml: .*{message}"):
        read_settings(tmp_path / "my.toml")
