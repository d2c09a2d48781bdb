import copy
import itertools
import math
import warnings
from collections import Counter, defaultdict

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import gzattn.hf
from gzattn.attention.cache import bucket
from gzattn.attention.work import RECORDS
from gzattn.auto import AUTO_SETTINGS, dense_start_on
from gzattn.check import quality, run, speed
from gzattn.check.interface import Fed
from gzattn.check.passages import cut, plant
from gzattn.check.report import Report, figures, judge
from gzattn.errors import GzattnError, GzattnWarning, warn
from gzattn.hf import stored
from gzattn.hf.checking import Side, Subject
from gzattn.intervals import bonett_price, wilson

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


def test_each_side_reads_a_passage_once_and_they_take_turns(check, calls, monkeypatch):
    monkeypatch.setattr(speed, "warm_up", lambda *_: None)
    report = check(steps=3, **LOCAL)
    steps = [(bool(side.settings), counted) for side, size, counted, _ in calls if size == 1]
    assert steps == [(False, False), (True, False), (True, False), (False, False)] * 4
    assert [bool(side.settings) for side, _, _, on in calls if not on] == [False, True, True, False]
    assert math.isfinite(report.prefill_speedup) and report.setup["steps"] == 3


@pytest.mark.parametrize("options", [{}, {"only": "quality"}, {"max_kl": 1}])
def test_no_state_of_the_model_passes_from_one_passage_to_the_next(check, make, options):
    rope = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}
    model = make(max_position_embeddings=128, rope_parameters=rope)
    report = check(model, method="dense", past_limit=True, **options)
    assert max(report.kl, report.recall_kl, report.verbatim_recall_kl) < 1e-5


@torch.no_grad()
def test_the_kl_is_over_the_sparse_queries_and_through_the_chat_template(make, bytewise, text):
    model, chatty = make(), copy.deepcopy(bytewise)
    chatty.chat_template = "U: {{ messages[0].content }} A: "
    settings = LOCAL | {"dense_start": 200}
    options = {"tokens": 600, "passages": 1, "only": "quality"} | settings
    report = gzattn.hf.check(model, chatty, text, **options)
    passage = plant(chatty, cut(chatty, [text], 600, 1)[0], 0, 1, ["reporting"])
    gzattn.hf.enable(switched := copy.deepcopy(model), chatty, **settings)
    p, q = (x(torch.tensor([passage.body])).logits[0].log_softmax(1) for x in (model, switched))
    kl = F.kl_div(q, p, log_target=True, reduction="none").sum(1)
    sparse = [n for n in passage.own if n >= 200]
    assert report.kl == pytest.approx(kl[sparse].mean().item(), rel=1e-3)
    assert report.setup["chat"] and not report.stays_dense and kl[:200].max() < 1e-5
    plain = gzattn.hf.check(model, chatty, text, plain=True, **options)
    assert plain.kl == gzattn.hf.check(model, bytewise, text, **options).kl != report.kl
    assert not plain.setup["chat"]


def test_a_long_passage_is_sampled(check, monkeypatch):
    monkeypatch.setattr(Subject, "most_predictions", 10)
    low, high = check(passages=1, only="quality", method="dense").intervals["top_agreement"]
    assert (low, high) == pytest.approx((0.7225, 1), abs=1e-3)  # Wilson's for 10 of 10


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
    assert check(make("gpt2"), tokens=640, **timing).prefill_tokens == 637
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


@pytest.mark.parametrize("start", [512, 500])  # at 500, only questions lie beyond it
def test_a_search_within_the_dense_start_recommends_nothing_cheaper(check, start):
    default = check(passages=1, only="quality", dense_start=start)
    report = check(max_kl=0.01, passages=1, dense_start=start)
    assert report.settings == default.settings and report.settings["method"] == "auto"
    assert report.stays_dense and report.kept is None and not report.worth_it
    assert "never leaves the dense start" in report.verdict


def test_the_longer_dense_start_of_cuda_is_no_proof_of_kept_answers(check, monkeypatch):
    def on_cuda(device, *settings):
        return dense_start_on(torch.device("cuda"), *settings)

    monkeypatch.setitem(AUTO_SETTINGS, "dense_start", 64)
    for module in (run, stored, bucket):
        monkeypatch.setattr(module, "dense_start_on", on_cuda)
    settings = CLUSTERS | {"passages": 1, "only": "quality"}
    report = check(**settings | {"dense_start": 64})
    assert report.kl < 1e-6 and report.stays_dense and report.kept is None
    assert not check(**settings).stays_dense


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
        (lambda: check(tokens=64), "too short to plant"),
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
    assert intervals["recall"] == pytest.approx((0, 0.2775), abs=1e-4) and "work" not in intervals
    assert wilson([1] * 81 + [0] * 182) == pytest.approx((0.2553, 0.3662), abs=1e-4)


@pytest.mark.parametrize("count", [16, 96])
def test_the_intervals_on_answers_cover_the_truth(count):
    draw, covered = np.random.default_rng(0), []
    for share in np.linspace(0.04, 0.96, 10):
        bounds = map(wilson, (draw.random((500, count)) < share).tolist())
        covered.append(np.mean([low <= share <= high for low, high in bounds]))
    for lost, won in itertools.product([0, 0.02, 0.1, 0.3], repeat=2):
        changes = draw.choice([-1, 1, 0], (500, count), p=[lost, won, 1 - lost - won]).tolist()
        covered.append(np.mean([a <= won - lost <= b for a, b in map(bonett_price, changes)]))
    assert min(covered) > 0.91 and np.mean(covered) < 0.985


@pytest.mark.parametrize(
    ("changes", "verdicts", "reason"),
    [
        ({}, (True, True, True), "kept: yes"),
        ({"passages": 1, "intervals": {}}, (True, True, True), "timed once"),
        ({"kl": 0.05}, (False, True, False), "--max-kl 0.02"),
        ({"verbatim_recall_kl": 0.5}, (False, True, False), "0.5 at the answers"),
        ({"recall_kl": 0.5, "max_kl": 1.0, "met": True}, (True, True, True), "bound 1"),
        ({"recall_kl": 0.5, "max_kl": 0.4, "met": True}, (None, True, None), "other facts"),
        ({"max_kl": 1e-6, "met": False}, (False, True, False), "Keep stock"),
        ({"prefill_speedup": 1.05, "decode_speedup": 1.0}, (True, False, False), "at 1.05"),
        ({"prefill_speedup": 0.7}, (True, None, None), "depends on your use"),
        ({"intervals": {"decode_speedup": (0.9, 4)}}, (True, None, None), "more --passages"),
        ({"kl": None}, (None, True, None), "kept: not measured"),
        ({"prefill_speedup": None}, (True, None, None), "Faster: not measured"),
    ],
)
def test_the_verdict(changes, verdicts, reason):
    good = {"passages": 2, "kl": 0.005, "recall_kl": 0.03, "verbatim_recall_kl": 0.01}
    good |= {"prefill_speedup": 1, "decode_speedup": 2, "intervals": {"decode_speedup": (1.5, 3)}}
    judge(report := Report(**good | changes))
    assert (report.kept, report.faster, report.worth_it) == verdicts and reason in report.verdict
