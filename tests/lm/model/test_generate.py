import math
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from samples import prose

from gzattn import GzattnError, GzattnWarning
from gzattn.lm.model import START
from gzattn.lm.model.generation import whole_characters
from gzattn.lm.model.sampling import Sampling

PHRASE = "naïve 日本 🙂\x1b;"


def sample(model, *args, **kwargs):
    return "".join(model.generate(*args, **kwargs))


def memorise(model):
    """Train until the model can repeat PHRASE from anywhere."""
    text = torch.tensor(list(PHRASE.encode() * 4))
    ids = text.unfold(0, model.config.seq_len + 1, 1)[: len(PHRASE.encode())]
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(40):
        optimizer.zero_grad()
        F.cross_entropy(model(ids[:, :-1]).flatten(0, 1), ids[:, 1:].flatten()).backward()
        optimizer.step()
    return model


@pytest.mark.parametrize("positions", ["rotary", "learned"])
def test_a_learned_phrase_goes_on_far_past_the_context(make_model, positions):
    model = make_model(method="gzip-topk", positions=positions, seq_len=24, block_size=4, layers=1)
    memorise(model)
    size = len(PHRASE.encode())
    assert list(model.generate(PHRASE, 10 * size, temperature=0)) == list(PHRASE * 10)
    assert sample(model, PHRASE.encode()[:8], 6, temperature=0) == "日本 "
    assert sample(model, "naïve ", 5, temperature=0) == "日"


def test_a_seed_repeats_a_sample(make_model):
    model = make_model()
    first = sample(model, "a", 30, seed=1)
    assert sample(model, b"a", 30, seed=1) == first != sample(model, "a", 30, seed=2)
    assert sample(model, "a", 30) != sample(model, "a", 30)
    assert sample(model, "", 30, seed=1) == sample(model, START, 30, seed=1)
    assert sample(model, "a", 0) == ""


@pytest.mark.parametrize("method", ["gzip-causal", "sbm"])
def test_streams_are_lazy_independent_and_leave_the_caller_alone(make_model, method):
    model = make_model(method=method, dropout=0.5)
    expected = list(model.generate("one", 40, seed=0))[:10]
    state = torch.get_rng_state()
    one, two = (model.train().generate(prompt, 10**12, seed=0) for prompt in ("one", "two"))
    for text in expected:
        assert next(one) == text and next(two)
        assert model.training and torch.is_grad_enabled()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("method", ["gzip-topk", "sbm"])
def test_generation_in_bf16(make_model, method):
    model = make_model(method=method)
    expected = sample(model, "ab", 20, temperature=0)
    with torch.autocast("cpu", torch.bfloat16):
        assert sample(model, "ab", 20, temperature=0) == expected
    assert sample(model.bfloat16(), "ab", 20, temperature=0) == expected


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({"temperature": 1}, [1, 8, 2, 5]),
        ({"temperature": 0.5}, [1, 64, 4, 25]),
        ({"temperature": 0}, [0, 1, 0, 0]),
        ({"temperature": 5e-324}, [0, 1, 0, 0]),
        ({"temperature": 1, "top_k": 3}, [0, 8, 2, 5]),
        ({"temperature": 1, "top_k": 1000, "top_p": 1}, [1, 8, 2, 5]),
        ({"temperature": 1, "top_p": 0.6}, [0, 8, 0, 5]),
        ({"temperature": 1, "top_p": 1e-9}, [0, 1, 0, 0]),
        ({"temperature": 1, "top_k": 2, "top_p": 0.6}, [0, 1, 0, 0]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_sampling_distribution(settings, weights):
    sampling, rng = Sampling(**settings), np.random.default_rng(0)
    logits = np.log([1, 8, 2, 5])
    counts = np.bincount([sampling.pick(logits, rng) for _ in range(2000)], minlength=4)
    assert (counts > 0).tolist() == [weight > 0 for weight in weights]
    assert counts / 2000 == pytest.approx(np.array(weights) / sum(weights), abs=0.03)


@given(st.text(), st.integers(0, 20), st.binary())
def test_any_bytes_become_valid_text(text, cut, junk):
    data = text.encode()
    head = "".join(whole_characters(b"", data[:cut]))
    assert head + "".join(whole_characters(data[:cut], data[cut:])) == text
    assert "".join(whole_characters(b"", junk + b".")) == (junk + b".").decode(errors="replace")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("prompt", 5),
        ("prompt", "\ud800"),
        ("max_bytes", -1),
        ("max_bytes", 1.5),
        ("temperature", -1),
        ("temperature", math.nan),
        ("temperature", "1"),
        ("top_k", 0),
        ("top_p", 0),
        ("top_p", 1.1),
        ("seed", -1),
    ],
)
def test_bad_arguments_raise_at_the_call(make_model, name, value):
    with pytest.raises(GzattnError, match=name):
        make_model().generate(**{name: value})


@pytest.mark.parametrize("method", ["gzip", "literal"])
def test_the_papers_methods_say_that_they_use_causal_flags(make_model, method):
    with pytest.warns(GzattnWarning, match="causal flags"):
        make_model(method=method).generate("a")


def test_a_cut_prompt_is_reported(make_model):
    with pytest.warns(GzattnWarning, match="last 172"):
        make_model().generate(prose(300))


def test_a_diverged_model_is_reported(make_model):
    model = make_model()
    torch.nn.init.constant_(model.norm.bias, math.nan)
    with pytest.raises(GzattnError, match="not finite"):
        sample(model)


def test_command(cli, make_model, monkeypatch):
    model = memorise(make_model(seq_len=24, layers=1))
    monkeypatch.setattr("gzattn.cli.generate.read_model", lambda run, **_: (model, None))
    greedy = ("generate", "run", "--prompt", "naïve", "--temperature", 0, "--max-bytes", 14)
    assert cli(*greedy) == (0, PHRASE + "\n", "")
    flags = ("--temperature", 9, "--top-k", 50, "--top-p", 0.9, "--seed", 3, "--max-bytes", 20)
    expected = sample(model, "- a", 20, temperature=9, top_k=50, top_p=0.9, seed=3)
    assert cli("generate", "run", "--prompt", "- a", *flags) == (0, f"- a{expected}\n", "")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert cli(*greedy)[1] == PHRASE.replace("\x1b", r"\x1b") + "\n"


def test_a_terminal_gets_the_spaces_and_joiners_of_any_script(cli, make_model, monkeypatch):
    monkeypatch.setattr("gzattn.cli.generate.read_model", lambda run: (make_model(), None))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    text = "oui\xa0!\n\t\u3000日本 👩\u200d🔬 Auf\u200clage co\xadop"
    _, out, _ = cli("generate", "run", "--prompt", text + "\r\x9b\u202e", "--max-bytes", 0)
    assert out == text + r"\r\x9b\u202e" + "\n"


def test_command_mistakes(cli, tmp_path):
    for args, cause in ((["--top-p", 2], "top_p"), ([], "nowhere")):
        status, out, err = cli("generate", tmp_path / "nowhere", *args)
        assert (status, out, err.count("\n")) == (1, "", 1) and cause in err


@pytest.mark.parametrize(
    "prompt", ["--help", "-h", "--version", "--seed", "--prompt", "--", "-a=b"]
)
def test_a_prompt_may_look_like_a_flag(prompt, cli, make_model, monkeypatch):
    monkeypatch.setattr("gzattn.cli.generate.read_model", lambda run: (make_model(), None))
    assert cli("generate", "run", "--prompt", prompt, "--max-bytes", 0) == (0, prompt + "\n", "")


@pytest.mark.parametrize(
    ("settings", "length", "warns"),
    [({}, 257, True), ({}, 256, False), ({"fade": 64}, 900, False), ({"reach": 99}, 900, False)],
)
def test_very_long_texts_need_fading(make_model, recwarn, settings, length, warns):
    model = make_model(method="lz", seq_len=64, **settings)
    model(torch.tensor([list(prose(length))]))
    model.generate(prose(length), max_bytes=1)
    assert {"set fade to 64" in str(x.message) for x in recwarn} == ({True} if warns else set())
