import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from huggingface_hub.errors import GatedRepoError, RepositoryNotFoundError
from transformers import AutoConfig

import gzattn.hf
from gzattn.check.report import Report
from gzattn.cli import check_output
from gzattn.cli.check import _texts
from gzattn.lm.data import open_corpus

LOCAL = ("--method", "local", "--block-size", 16, "--tokens", 512, "--steps", 2)
MANUAL = Path(__file__).parents[2] / "docs" / "check.md"


@pytest.fixture
def folder(tmp_path, monkeypatch, make, bytewise, text):
    monkeypatch.chdir(tmp_path)
    make().save_pretrained("model")
    bytewise.save_pretrained("model")
    Path("book.txt").write_text(text)


pytestmark = pytest.mark.usefixtures("folder")


def test_a_rejected_setting_fails_and_gets_no_enable_line(cli):
    status, out, _ = cli("check", "model", "book.txt", "--passages", 2, *LOCAL)
    *table, kept, faster = out.splitlines()
    assert status == 1 and sum(" to " in row for row in table) == 11 and "enable" not in out
    assert kept.startswith("Answers kept: no.") and "--max-kl 0.02, and no --open-blocks" in kept
    assert faster.startswith("Faster: ")


def test_a_kept_setting_gets_its_enable_line_whatever_the_timing(cli):
    status, out, _ = cli("check", "model", "book.txt", "--passages", 1, "--method", "dense")
    *_, kept, _, line = out.splitlines()
    assert status == 0 and kept.startswith("Answers kept: yes.")
    assert line == 'gzattn.hf.enable(model, tokenizer, method="dense")'


def test_a_result_of_version_1_opens_whole():
    stored = json.loads(Path(__file__).with_name("version-1.json").read_text())
    report = Report(**stored)
    assert stored.items() <= vars(report).items() and report.version == 1
    assert stored["verdict"] in check_output.lines(report)


def test_json_has_the_functions_figures_and_the_manual_has_its_keys(cli, make, bytewise, text):
    status, out, _ = cli("check", "model", "book.txt", "--passages", 1, "--json", *LOCAL)
    result = json.loads(out)
    options = {"tokens": 512, "passages": 1, "method": "local", "block_size": 16}
    report = gzattn.hf.check(make(), bytewise, text, only="quality", **options)
    assert (status, result["version"]) == (1, 2)
    for name in ("kl", "perplexity_ratio", "recall_kl", "work"):
        assert result[name] == pytest.approx(getattr(report, name))
    assert result["prefill_speedup"] > 0 and result["decode_speedup"] > 0
    assert [key for key in result if f"`{key}`" not in MANUAL.read_text("utf-8")] == []


def test_without_data_and_settings(cli):
    status, out, err = cli("check", "model", "--only", "speed", "--passages", 1, "--json")
    result = json.loads(out)
    assert status == 0 and "no data given" in err
    assert (result["tokens"], result["settings"]["method"]) == (640, "auto")


def test_a_search_that_finds_nothing_fails(cli):
    options = ("--max-kl", 1e-9, "--passages", 1, "--only", "quality")
    status, out, _ = cli("check", "model", "book.txt", *options, *LOCAL)
    assert status == 1 and "enable" not in out and "no setting" in out


def test_the_plot_has_several_settings(cli):
    options = ("--plot", "new/plot.svg", "--passages", 1, "--only", "quality", "--json")
    status, out, _ = cli("check", "model", "book.txt", *options, *LOCAL)
    result = json.loads(out)
    assert status == 1 and "<svg" in Path("new/plot.svg").read_text("utf-8")
    assert len({trial["work"] for trial in result["tried"]}) >= 3
    assert result["settings"]["open_blocks"] == 0  # the given setting is the one reported


def test_every_setting_of_enable_is_a_flag(cli, make):
    _, out, _ = cli("check", "--help")
    gzattn.hf.enable(model := make(), method="auto")
    for name in gzattn.hf.switch.settings_of(model):
        assert f"--{name.replace('_', '-')} " in out


def test_a_large_corpus_is_sampled():
    for letter in "abc":
        Path(f"{letter}.txt").write_text(letter * 1000)
    corpus = open_corpus(["a.txt", "b.txt", "c.txt"])
    assert _texts(corpus, 3, 100) == ["a" * 100, "b" * 100, "c" * 100]
    assert _texts(corpus, 1, 1200) == ["a" * 100, "b" * 1000, "c" * 100]
    assert _texts(corpus, 2, 2000) == ["a" * 1000, "b" * 1000, "c" * 1000]


def refusal(cli, *words):
    status, out, err = cli("check", *words)
    assert (status, out) == (1, "") and err.count("error: ") == 1
    return err.splitlines()[-1]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["model", "book.txt", "--passages", 20], "the text is too short"),
        (["model", "book.txt", "--tokens", 641], "at most 640 tokens"),
        (["model", "gone.txt"], "gone.txt does not exist"),
        (["./gone"], "./gone does not exist"),
        (["book.txt", "model"], "name a transformers model first"),
        (["model", "--plot", "plot.txt"], "cannot draw"),
    ],
)
def test_a_mistake_gets_one_line(cli, words, complaint):
    assert complaint in refusal(cli, *words)


@pytest.mark.parametrize("architecture", ["bert", "t5", "vit"])
def test_an_encoder_is_refused(cli, architecture):
    AutoConfig.for_model(architecture).save_pretrained("other")
    assert "decoder-only" in refusal(cli, "other")


def test_a_broken_folder_is_refused(cli):
    Path("model/model.safetensors").write_bytes(b"cut short")
    assert "cannot load the weights" in refusal(cli, "model", "book.txt")
    for path in Path("model").glob("*token*"):
        path.unlink()
    assert "tokenizer" in refusal(cli, "model", "book.txt")


@pytest.mark.parametrize(
    ("kind", "complaint"), [(GatedRepoError, "is gated"), (RepositoryNotFoundError, "nor a model")]
)
def test_what_the_hub_refuses_gets_one_line(cli, monkeypatch, kind, complaint):
    def refuse(*_, **__):
        response = SimpleNamespace(status_code=401, headers={}, request=None)
        raise OSError("Many\nlines") from kind("401", response=response)

    monkeypatch.setattr(AutoConfig, "from_pretrained", refuse)
    assert complaint in refusal(cli, "some/model")


def test_a_models_code_runs_only_when_trusted(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "hf"))
    monkeypatch.setattr(sys, "path", [*sys.path])
    config = json.loads(Path("model/config.json").read_text())
    config["model_type"] = "own"
    config["auto_map"] = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    Path("model/config.json").write_text(json.dumps(config))
    Path("model/own.py").write_text(
        "from transformers import LlamaConfig, LlamaForCausalLM\n"
        "open('ran', 'w').close()\n"
        "class Config(LlamaConfig): model_type = 'own'\n"
        "class Model(LlamaForCausalLM): config_class = Config\n"
    )
    words = ("model", "book.txt", "--passages", 1, "--only", "quality", "--method", "dense")
    assert "--trust-remote-code" in refusal(cli, *words) and not Path("ran").exists()
    assert cli("check", *words, "--trust-remote-code")[0] == 0 and Path("ran").exists()


@pytest.mark.slow
def test_without_transformers_only_this_command_fails():
    program = (
        "import sys; sys.modules['transformers'] = None\n"
        "from gzattn.cli import main\n"
        "main(['--help']); main(['check', 'model'])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Measure what sparse attention" in done.stdout
    assert done.returncode == 1 and done.stderr.startswith("error: gzattn.hf needs transformers")
