import copy
import math
import warnings
from collections import Counter, defaultdict

import pytest
import torch
import torch.nn.functional as F

import gzattn.hf
from gzattn.attention.work import RECORDS
from gzattn.check import quality, speed
from gzattn.check.interface import Fed
from gzattn.check.passages import cut, plant
from gzattn.check.report import Report, figures, judge
from gzattn.errors import GzattnError, GzattnWarning, warn
from gzattn.hf.checking import Side

SHORT = {"tokens": 512, "passages": 2, "steps": 2}
LOCAL = {"method": "local", "block_size": 16}
CLUSTERS = {"block_size": 4, "cluster_span": 32, "dense_start": 0}


@pytest.fixture
def check(make, bytewise, text):
    def check(model=None, **options):
        return gzattn.hf.check(model or make(), bytewise, text, **SHORT | options)

    return check


@pytest.fixture
def calls(monkeypatch):
    """(side, tokens, whether it was counted, whether it went on from a cache) of every call."""
    noted, feed = [], Side.feed

    def noting(side, ids, cache=None, places=()):
        noted.append((side, len(ids), RECORDS.get() is not None, cache is not None))
        return feed(side, ids, cache, places)

    monkeypatch.setattr(Side, "feed", noting)
    return noted


@pytest.mark.filterwarnings("ignore:only layers")
@pytest.mark.parametrize(
    ("architecture", "changes"),
    [
        ("gpt2", {}),
        ("granite", {"logits_scaling": 0.3, "attention_multiplier": 0.5}),
        (
            "gemma3_text",  # its sliding layers cannot be cropped
            {
                "final_logit_softcapping": 1.0,
                "sliding_window": 8,
                "layer_types": ["sliding_attention", "full_attention"],
            },
        ),
    ],
)
@torch.no_grad()
def test_the_figures_are_those_of_whole_passes(
    architecture, changes, make, check, bytewise, text, monkeypatch
):
    model = make(architecture, **changes)
    monkeypatch.setattr(quality, "LOGITS_AT_ONCE", 100 * 260)
    report = check(model, passages=1, **LOCAL)
    passage = plant(bytewise, cut(bytewise, [text], 512, 1)[0], 0, 1, ["reporting"])
    switched = copy.deepcopy(model)
    gzattn.hf.enable(switched, bytewise, **LOCAL)
    for wording, name in (("other", "recall_kl"), ("same", "verbatim_recall_kl")):
        ending = passage.endings[wording]
        ids = torch.tensor(passage.body + ending.ids)
        p, q = (x(ids[None]).logits[0].log_softmax(1) for x in (model, switched))
        kl = F.kl_div(q, p, log_target=True, reduction="none").sum(1)
        places = [len(passage.body) + n - 1 for asked in ending.questions for n in asked.answer]
        expected = kl[places].sum().item() / len(ending.questions)
        assert getattr(report, name) == pytest.approx(expected, rel=1e-3)
    own = torch.tensor(passage.own)
    stock_loss, loss = (F.nll_loss(x[own], ids[own + 1]).item() for x in (p, q))
    assert report.kl == pytest.approx(kl[own].mean().item(), rel=1e-3) and report.kl > 1e-4
    assert report.stock_perplexity == pytest.approx(math.exp(stock_loss), rel=1e-4)
    assert report.perplexity_ratio == pytest.approx(math.exp(loss - stock_loss), rel=1e-4)
    agreement = (p.argmax(1) == q.argmax(1))[own].float().mean().item()
    assert report.top_agreement == pytest.approx(agreement, abs=0.01)


def test_an_answer_is_right_only_if_all_its_tokens_are(bytewise, text):
    class Stock:
        log_probabilities = staticmethod(lambda states: states.log_softmax(1))

    passage = plant(bytewise, cut(bytewise, [text], 1024, 1)[0], 0, 1, ["reporting"])
    targets = [passage.body[n + 1] for n in passage.own]
    for ids, questions in passage.endings.values():
        targets += [ids[n] for question in questions for n in question.answer]
    right = quality.Reading(F.one_hot(torch.tensor(targets)).float(), torch.tensor(targets), None)
    wrong = right._replace(states=torch.cat([right.states[:-1], -right.states[-1:]]))
    quality.compare(Stock, passage, right, wrong, "reporting", samples := defaultdict(list))
    count = len(questions)
    assert count > 1
    assert samples["recall"] == samples["stock_verbatim_recall"] == [1] * count
    assert samples["verbatim_recall"] == [1] * (count - 1) + [0]
    assert samples["verbatim_recall_change"] == [0] * (count - 1) + [-1]


def test_dense_attention_costs_nothing_and_saves_nothing(check):
    report = check(method="dense", only="quality")
    assert max(report.kl, report.recall_kl, report.verbatim_recall_kl) < 1e-5
    assert (report.work, report.work_last) == pytest.approx((1, 1))
    assert report.prefill_speedup is report.decode_speedup is None


@pytest.mark.parametrize("only", [None, "quality"])
def test_the_work_is_that_of_the_mask(check, bytewise, text, only):
    report = check(passages=1, only=only, **LOCAL)
    length = len(plant(bytewise, cut(bytewise, [text], 512, 1)[0], 0, 1, ["reporting"]).ids)
    keys = [min(n // 16, 2) * 16 + n % 16 + 1 for n in range(length)]  # the sink, a window, its own
    dense, last = range(1, length + 1), length // 4
    assert report.work == pytest.approx(sum(keys) / sum(dense))
    assert report.work_last == pytest.approx(sum(keys[-last:]) / sum(dense[-last:]))


def test_the_sides_take_turns_and_no_timing_is_counted(check, calls, monkeypatch):
    monkeypatch.setattr(speed, "warm_up", lambda *_: None)
    report = check(steps=4, **LOCAL)
    steps = [(bool(side.settings), counted) for side, size, counted, _ in calls if size == 1]
    assert steps == [(False, False), (True, False), (True, False), (False, False)] * 4
    assert math.isfinite(report.prefill_speedup)  # a counted call has no time


def test_a_speedup_is_stocks_time_over_ours(check, monkeypatch):
    feed = Side.feed

    def slow_stock(side, ids, cache=None, places=()):
        return Fed(*feed(side, ids, cache)[:2], len(ids) if side.settings else 3 * len(ids))

    monkeypatch.setattr(Side, "feed", slow_stock)
    report = check(tokens=64, only="speed", **LOCAL)
    assert (report.prefill_speedup, report.decode_speedup) == pytest.approx((3, 3))
    assert (report.prefill_seconds, report.decode_seconds) == pytest.approx((64, 1))
    assert report.kl is report.work is None


def test_only_rotary_positions_go_past_the_limit(check, make):
    timing = {"only": "speed", "passages": 1, **LOCAL}
    assert check(make("gpt2"), tokens=640, **timing).prefill_tokens == 638
    assert check(tokens=1100, past_limit=True, **timing).prefill_tokens == 1100
    with pytest.raises(GzattnError, match="embeddings for only 640"):
        check(make("gpt2"), tokens=700, past_limit=True, **timing)


def test_no_call_makes_logits_for_a_whole_passage(check, make, monkeypatch):
    monkeypatch.setattr(quality, "LOGITS_AT_ONCE", 50 * 260)
    model, sizes = make(), []
    model.lm_head.register_forward_hook(lambda _, args, logits: sizes.append(logits.shape[1]))
    check(model, passages=1, **LOCAL)
    assert max(sizes) == 50


@pytest.mark.parametrize(
    ("settings", "dial"),
    [
        ({"method": "lz", "block_size": 8}, "open_blocks"),
        ({"method": "gzip-topk", "block_size": 8}, "top_k"),
        (CLUSTERS, "open_share"),
    ],
)
def test_a_search_finds_the_cheapest_setting(check, calls, settings, dial):
    measures = ("kl", "tuning_recall_kl", "tuning_verbatim_recall_kl")
    cheapest = check(max_kl=1000, passages=1, only="quality", **settings).tried[-1]
    bound = 0.9 * max(cheapest[name] for name in measures)
    calls.clear()
    report = check(max_kl=bound, passages=1, only="quality", **settings)
    passed = [x for x in report.tried if max(x[name] for name in measures) <= bound]
    assert report.met and report.dial == dial and 0 < len(passed) < len(report.tried)
    best = min(passed, key=lambda trial: trial["work"])
    assert (report.settings[dial], report.kl) == (best["value"], best["kl"])
    assert report.recall_kl == best["recall_kl"] != best["tuning_recall_kl"]
    assert f"{dial}={best['value']}" in report.enable
    prefills = Counter(bool(x.settings) for x, size, _, on in calls if size > 128 and not on)
    assert prefills == {False: 1, True: len(report.tried)}


def test_the_printed_line_gives_the_setting(check, make, bytewise):
    report = check(max_kl=100, passages=1, method="lz", block_size=8)
    exec(report.enable, {"gzattn": gzattn, "model": (model := make()), "tokenizer": bytewise})
    assert gzattn.hf.switch.settings_of(model) == report.settings
    assert report.settings["open_blocks"] == 1 and report.prefill_speedup


def test_a_search_within_the_dense_start_recommends_nothing_cheaper(check):
    default = check(passages=1, only="quality", dense_start=512)
    report = check(max_kl=0.01, passages=1, only="quality", dense_start=512)
    assert report.settings == default.settings and report.settings["method"] == "auto"
    assert report.worth_it is False and "stays dense" in report.verdict


def test_the_model_is_left_as_it_was(check, make, bytewise):
    model, ids = make().train(), torch.arange(200)[None]
    check(model, passages=1, only="quality", **LOCAL)
    assert model.training and model.config._attn_implementation == "sdpa"
    gzattn.hf.enable(model, bytewise, **LOCAL)
    before = model(ids).logits

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        check(model, method="dense", progress=interrupt)
    report = check(model, passages=1, only="quality")
    assert report.settings["method"] == "local" and report.kl > 0.01  # its own, against stock
    assert model.training and torch.equal(model(ids).logits, before)


def test_a_side_holds_no_weights_of_its_own(make, bytewise):
    model = make()
    twin = Side(model, bytewise, LOCAL)._model
    assert twin is not model and list(map(id, twin.parameters())) == [*map(id, model.parameters())]


def test_a_warning_is_given_once(check, make):
    model = make()
    model.register_forward_pre_hook(lambda _, args: warn(f"poor at {args[0].shape[1]:,} tokens"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(model, only="quality", **LOCAL)
    assert [x.category for x in caught if "poor" in str(x.message)] == [GzattnWarning]


def test_mistakes_are_named(check, make, bytewise, text):
    broken = make()
    broken.lm_head.weight.data[0, 0] = math.nan
    for mistake, complaint in [
        (lambda: check(make().model), "with its head"),
        (lambda: check(make(vocab_size=50)), "model's own tokenizer"),
        (lambda: check(broken, only="quality"), "NaN with stock"),
        (lambda: check(open_shares=0.1), "did you mean open_share"),
        (lambda: check(tokens=64), "too few to plant"),
        (lambda: check(passages=0), "passages must be between"),
        (lambda: check(max_kl=0), "max_kl must be above 0"),
        (lambda: check(max_kl=1, only="speed"), "needs quality"),
        (lambda: check(max_kl=1, open_share=0.1), "the search chooses open_share"),
        (lambda: gzattn.hf.check(make(), None, text), "must be a transformers tokenizer"),
        (lambda: gzattn.hf.check(make(), bytewise, text.encode()), "must be a string"),
        (lambda: gzattn.hf.check(make(), bytewise, []), "too short"),
    ]:
        with pytest.raises(GzattnError, match=complaint):
            mistake()


def test_intervals():
    found = figures({"kl": [1, 2, 3], "decode_speedup": [0, 0.1], "recall": [0] * 10, "work": [1]})
    intervals = found["intervals"]
    assert intervals["kl"] == pytest.approx((0, 2 + 4.303 / 3**0.5), abs=1e-3)
    assert found["decode_speedup"] == pytest.approx(math.exp(0.05))
    assert intervals["decode_speedup"][1] == pytest.approx(math.exp(0.05 * 13.706), rel=1e-3)
    assert intervals["recall"] == (0, 0.3) and "work" not in intervals


@pytest.mark.parametrize(
    ("changes", "worth_it", "reason"),
    [
        ({}, True, "stay close"),
        ({"kl": 0.05}, False, "changes the predictions"),
        ({"verbatim_recall_kl": 0.5}, False, "changes the answers"),
        ({"recall_kl": 0.5, "max_kl": 1.0, "met": True}, True, "stay close"),
        ({"recall_kl": 0.5, "max_kl": 0.4, "met": True}, None, "search did not see"),
        ({"max_kl": 1e-6, "met": False}, False, "no setting"),
        ({"prefill_speedup": 1.05, "decode_speedup": 1.0}, False, "prefills at 1.05"),
        ({"decode_speedup": 0.7}, None, "depends on your use"),
        ({"intervals": {"prefill_speedup": (0.9, 4)}}, None, "more passages"),
        ({"kl": None}, None, "quality was not measured"),
        ({"prefill_speedup": None}, None, "speed was not measured"),
    ],
)
def test_the_verdict(changes, worth_it, reason):
    good = {"tokens": 8192, "kl": 0.005, "recall_kl": 0.03, "verbatim_recall_kl": 0.01}
    good |= {"prefill_speedup": 2, "decode_speedup": 2, "intervals": {"decode_speedup": (1.5, 3)}}
    judged, sentence = judge(Report(**good | changes))
    assert judged is worth_it and reason in sentence
