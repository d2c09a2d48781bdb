"""How the preset fast trains: its optimizers, its schedule, and the text before a window."""

import functools
import itertools
import math

import pytest
import torch
from lm.training.support import FAST, SMALL, assert_identical, curve, state
from samples import prose
from torch import nn

from gzattn import GzattnWarning
from gzattn.lm import training
from gzattn.lm.data import ReadOptions, open_corpus
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings
from gzattn.lm.training.batches import TrainingWindows
from gzattn.lm.training.optimizers import muon, row_adagrad


def moved(step, grads, shape):
    """How far `step(weight, state)` takes a weight of ones."""
    weight, state = torch.ones(shape), {}
    for weight.grad in grads:
        step(weight, state)
    return weight - 1


@pytest.mark.parametrize("shape", [(24, 64), (64, 24)])
def test_muon_is_pytorchs_but_for_its_rounding(shape):
    grads, options = torch.randn(3, *shape), {"momentum": 0.9, "adjust_lr_fn": "match_rms_adamw"}

    def pytorchs(weight, state):
        state.setdefault("optimizer", torch.optim.Muon([weight], lr=0.1, **options)).step()

    ours = moved(functools.partial(muon, lr=0.1, decay=0.1), grads, shape)
    theirs = moved(pytorchs, grads, shape)
    assert (ours - theirs).norm() < 0.03 * theirs.norm()  # bf16 has 8 bits, and 15 products follow


def test_adagrad_has_one_sum_for_a_row_and_takes_either_kind_of_gradient():
    grads = torch.randn(3, 5, 4) * torch.tensor([1, 0, 1, 1, 0])[:, None]
    sums = grads.square().mean(2, keepdim=True).cumsum(0)
    wanted = -0.1 * (grads / sums.sqrt()).nan_to_num().sum(0)
    halves = [(grad / 2).to_sparse(1) for grad in grads]
    repeated = [  # as a row that is read twice gives it
        torch.sparse_coo_tensor(
            x.indices().repeat(1, 2), x.values().repeat(2, 1), x.shape, check_invariants=True
        )
        for x in halves
    ]
    for given in (grads, repeated):
        found = moved(functools.partial(row_adagrad, lr=0.1), given, (5, 4))
        torch.testing.assert_close(found, wanted)


def test_each_weight_has_the_state_of_one_rule(train, run):
    model, rules = ByteLM(train(run, **FAST, steps=1).settings.model), {}
    for name in state(run):
        if name.startswith("optimizer."):
            owner, _, key = name.removeprefix("optimizer.").rpartition(".")
            rules.setdefault(owner, set()).add(key)
    linear = {f"{name}.weight" for name, x in model.named_modules() if type(x) is nn.Linear}
    wanted = {name: {"step", "exp_avg", "exp_avg_sq"} for name, _ in model.named_parameters()}
    assert rules == wanted | {name: {"momentum_buffer"} for name in linear} | {
        "ngrams.table": {"sum"}
    }


def test_the_schedule_holds_and_then_decays():
    settings = Settings.resolve(preset="fast", lr=3.0, steps=110, warmup_steps=10)
    rates = [settings.lr_at(step) for step in (5, 10, 11, 51, 81, 110)]
    assert rates == pytest.approx([1.5, 3, 3, 3, 1.5, 0.05])


def test_a_context_is_the_text_before_its_window_at_any_length(tmp_path):
    texts = [b"\n" + prose(size, start) for size, start in ((30_000, 0), (300, 40_000))]
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.txt").write_bytes(text[1:])
    windows, sizes = TrainingWindows(open_corpus([str(tmp_path)], ReadOptions()), 100, 1), []
    for number in range(windows.per_epoch):
        context = windows.context(number, 4096)
        first = windows[number][: int((windows.documents(number) == 0).sum())]
        assert any(context + first in text for text in texts)
        sizes += [len(context)] * (not any(text.startswith(context) for text in texts))
    octaves = [sum(low <= n < 2 * low for n in sizes) for low in (256, 512, 1024, 2048)]
    assert sum(octaves) == len(sizes) and min(octaves) > len(sizes) / 6


def test_a_resumed_run_is_identical_and_has_learned(train, run, tmp_path):
    train(tmp_path / "whole", **FAST, lr=0.01)
    train(run, **FAST, lr=0.01, stop_at=4)
    training.train(run, resume=True, device="cpu")
    assert_identical(run, tmp_path / "whole")
    assert curve(run)[-1] < curve(run)[0] - 0.5


def test_the_context_changes_training_only_through_votes(train, tmp_path):
    curves = {}
    for votes, context in itertools.product((False, True), (0, 4096)):
        run = tmp_path / f"{votes}-{context}"
        train(run, **FAST | {"vote_context": context}, steps=2, votes=votes)
        curves[votes, context] = curve(run)
    assert curves[False, 0] == curves[False, 4096]
    assert curves[True, 4096][0] < curves[True, 0][0] - 0.5


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_a_presets_table_is_sized_to_data_that_is_read_again(train, tmp_path):
    twice = {"preset": "fast", "steps": 200, "stop_at": 1}
    header = train(tmp_path / "twice", **twice)
    assert header.settings.ngram_rows == 19_000 // 96 * 96 // 250
    assert training.train(tmp_path / "twice", resume=True, stop_at=2).settings == header.settings
    assert train(tmp_path / "once", **twice | {"steps": 130}).settings.ngram_rows == 2**18


@pytest.mark.filterwarnings("error::gzattn.GzattnWarning")
def test_a_table_that_can_memorise_the_data_draws_a_warning(train, tmp_path):
    twice = FAST | {"steps": 200, "stop_at": 1}
    with pytest.warns(GzattnWarning, match=r"by heart.*--ngram-rows \d+") as caught:
        train(tmp_path / "large", **twice)
    train(tmp_path / "small", **twice | {"ngram_rows": int(str(caught[0].message).split()[-1])})
    train(tmp_path / "once", **twice | {"steps": 50})
    with pytest.warns(GzattnWarning, match="by heart.*steps$"):  # its table cannot change
        train(tmp_path / "tuned", **twice, init=tmp_path / "once")


@pytest.mark.filterwarnings("ignore:.*bf16 arithmetic")
@pytest.mark.parametrize(
    "given",
    [
        {"method": "dense"},
        {"method": "sbm"},
        {"precision": "bf16"},
        {"separate_documents": True, "checkpoint_activations": True, "micro_batch": 1},
    ],
    ids=str,
)
def test_the_preset_goes_with_other_settings(train, run, given):
    train(run, **FAST | {"steps": 2} | given)
    assert math.isfinite(training.evaluate(run, chunks=1, device=SMALL["device"]).bpb)
