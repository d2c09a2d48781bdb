import copy
import gzip
import pickle

import pytest
import torch
import torch.nn.functional as F
from samples import MASK_METHODS
from transformers import AutoModelForCausalLM

import gzattn.hf
from gzattn import GzattnWarning

CAUSAL = [method for method in MASK_METHODS if method not in ("gzip", "literal")]


def topk_mask(subject, ids, block=4, top_k=2):
    """The definition of gzip-topk with window=1 and sinks=1, as a 4D mask for the stock model."""
    texts = [subject.tokenizer.decode(part).encode() for part in ids[0].split(block)]  # ASCII
    ratios = [len(gzip.compress(text, 1)) / len(text) for text in texts]
    table = torch.zeros(len(texts), len(texts), dtype=torch.bool)
    for i in range(len(texts)):
        best = sorted(range(1, i - 1), key=lambda j: (ratios[j], j))[-top_k:]
        table[i, [0, max(i - 1, 0), i, *best]] = True
    of_token = torch.arange(ids.shape[1]) // block
    return table[of_token][:, of_token].tril()[None, None]


def test_dense_equals_the_stock_model(subject, same):
    ids = subject.ids(43)
    stock = subject.logits(ids)
    subject.enable("dense")
    same(subject.logits(ids), stock)


def test_gzip_topk_equals_the_stock_model_under_the_defined_mask(subject, same):
    ids = subject.ids(43)
    expected = subject.logits(ids, attention_mask=topk_mask(subject, ids))
    assert (expected - subject.logits(ids)).abs().max() > 0.5
    subject.enable()
    same(subject.logits(ids), expected)


def test_the_defaults_of_gzip_topk(llama, same):
    ids = llama.ids(400)
    expected = llama.logits(ids, attention_mask=topk_mask(llama, ids, block=32, top_k=4))
    gzattn.hf.enable(llama.model, llama.tokenizer, "gzip-topk")
    same(llama.logits(ids), expected)


@pytest.mark.parametrize(
    ("architecture", "changes"),
    [
        *((name, {}) for name in ("qwen2", "qwen3", "gpt_neox", "opt", "phi3", "granite", "gemma")),
        ("mistral", {"sliding_window": None}),
        ("qwen2_moe", {"num_experts": 4}),  # builds a sliding-window mask that no layer uses
        ("deepseek_v3", {"num_key_value_heads": 4, "q_lora_rank": 8, "kv_lora_rank": 8}),  # dv < dk
    ],
)
def test_other_architectures(tiny, same, architecture, changes):
    subject = tiny(architecture, **changes)
    ids = subject.ids(43)
    expected = subject.logits(
        ids, position_ids=torch.arange(43)[None], attention_mask=topk_mask(subject, ids)
    )
    subject.enable()
    same(subject.logits(ids), expected)
    static = subject.generate(ids[:, :-1], tokens=2, cache_implementation="static")
    same(static.logits[0], expected[:, -2])


@pytest.mark.parametrize("side", ["left", "right"])
def test_padding_shifts_no_block(llama, same, side):
    llama.enable(split_heads=True)
    rows = [llama.ids(5)[0], llama.ids(300, 900)[0], llama.ids(70, 5000)[0], llama.ids(70)[0]]
    ids = torch.nn.utils.rnn.pad_sequence(rows, True, -1, side)
    real = ids >= 0
    logits = llama.logits(ids.relu(), attention_mask=real, position_ids=(real.cumsum(1) - 1).relu())
    assert logits.isfinite().all()
    for row, batched, keep in zip(rows, logits, real, strict=True):
        same(batched[keep], llama.logits(row[None])[0])


def test_padding_in_the_middle_and_a_row_of_padding_alone(llama, same):
    llama.enable()
    ids = llama.ids(60).repeat(2, 1)
    real = torch.ones_like(ids, dtype=torch.bool)
    real[0, 10:13] = real[1] = False
    logits = llama.logits(ids, attention_mask=real, position_ids=(real.cumsum(1) - 1).relu())
    assert logits.isfinite().all()
    same(logits[real], llama.logits(ids[real][None])[0])


@pytest.mark.parametrize("boundaries", [{}, {"cu_seq_lens_q": torch.tensor([0, 41, 42, 92])}])
def test_packed_sequences_equal_their_runs_alone(llama, same, boundaries):
    llama.enable()
    parts = [llama.ids(41), llama.ids(1, 700), llama.ids(50, 900)]
    positions = torch.cat([torch.arange(part.shape[1]) for part in parts])[None]
    packed = llama.logits(
        torch.cat(parts, 1), position_ids=positions, use_cache=False, **boundaries
    )
    same(packed, torch.cat([llama.logits(part) for part in parts], 1))


def test_long_short_long(subject):
    subject.enable()
    first = subject.logits(subject.ids(45))
    subject.logits(subject.ids(6, 900))
    assert torch.equal(subject.logits(subject.ids(45)), first)


def changed_by_later_tokens(subject, length, cut):
    ids = subject.ids(length)
    whole = subject.logits(ids)[:, :cut]
    replaced = F.pad(ids[:, :cut], (0, length - cut), value=50)
    others = [subject.logits(other)[:, :cut] for other in (replaced, ids[:, :cut])]
    return max((other - whole).abs().max() for other in others) > 2e-5 * whole.abs().max()


@pytest.mark.parametrize("method", CAUSAL)
def test_later_tokens_never_change_earlier_logits(llama, method):
    llama.enable(method)
    assert not any(changed_by_later_tokens(llama, 120, cut) for cut in (1, 59, 60, 61))


def test_later_tokens_never_change_earlier_logits_of_gpt2(gpt2):
    gpt2.enable()
    assert not changed_by_later_tokens(gpt2, 44, 30)


@pytest.mark.parametrize("method", ["gzip", "literal"])
def test_the_same_check_catches_the_methods_that_warn(llama, method):
    with pytest.warns(GzattnWarning, match="later tokens change earlier logits"):
        llama.enable(method)
    assert changed_by_later_tokens(llama, 120, 61)


def gradients(model, batches):
    """All forward passes come before the backward pass, which must replay each one's own mask."""
    model.train().zero_grad()
    sum(model(ids, labels=ids, **extra).loss for ids, extra in batches).backward()
    return [p.grad.clone() for name, p in model.named_parameters() if "attn" in name]


@pytest.mark.parametrize(
    ("name", "reentrant"), [("llama", None), ("llama", True), ("llama", False), ("gpt2", False)]
)
@pytest.mark.slow
def test_fine_tuning_gives_the_gradients_of_the_defined_mask(request, name, reentrant):
    subject = request.getfixturevalue(name)
    texts = [subject.ids(30), subject.ids(30, 900)]
    masked = [(ids, {"attention_mask": topk_mask(subject, ids)}) for ids in texts]
    expected = gradients(subject.model, masked)
    subject.enable()
    if reentrant is not None:
        subject.model.activation_checkpointing_enable({"use_reentrant": reentrant})
    found = gradients(subject.model, [(ids, {}) for ids in texts])
    for actual, wanted in zip(found, expected, strict=True):
        assert (actual - wanted).norm() < 1e-3 * wanted.norm()


@pytest.mark.parametrize("stock", ["sdpa", "eager"])
def test_disable_restores_the_stock_attention(llama, stock):
    llama.model.set_attn_implementation(stock)
    ids = llama.ids(43)
    before = llama.logits(ids)
    llama.enable("local")
    llama.enable()
    assert not torch.equal(llama.logits(ids), before)
    for _ in range(2):
        gzattn.hf.disable(llama.model)
        assert llama.model.config._attn_implementation == stock
        assert torch.equal(llama.logits(ids), before)


def test_disable_on_the_inner_model_restores_the_whole(llama):
    ids = llama.ids(43)
    before = llama.generate(ids, cache_implementation="static").logits
    llama.enable()
    gzattn.hf.disable(llama.model.model)
    after = llama.generate(ids, cache_implementation="static").logits
    assert torch.equal(torch.stack(after), torch.stack(before))


def test_a_model_that_shares_the_config_is_left_alone(llama):
    twin = type(llama.model)(llama.model.config).eval()
    ids = llama.ids(43)
    before = twin(ids).logits
    llama.enable()
    assert torch.equal(twin(ids).logits, before)


def test_disable_serves_a_model_built_from_an_enabled_config(llama):
    llama.enable()
    twin = type(llama.model)(llama.model.config)
    gzattn.hf.disable(twin)
    assert twin.config._attn_implementation == "sdpa"
    assert llama.model.config._attn_implementation == "gzattn"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_enabled_and_independent(llama, clone):
    ids = llama.ids(43)
    stock = llama.logits(ids)
    llama.enable()
    sparse = llama.logits(ids)
    other = clone(llama.model)
    assert torch.equal(other(ids).logits, sparse)
    gzattn.hf.disable(other)
    assert torch.equal(other(ids).logits, stock)
    assert torch.equal(llama.logits(ids), sparse)


def test_a_saved_model_loads_with_stock_attention(llama, tmp_path):
    ids = llama.ids(43)
    stock = llama.logits(ids)
    llama.enable()
    llama.model.save_pretrained(tmp_path)
    assert "gzattn" not in (tmp_path / "config.json").read_text()
    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path)(ids).logits, stock)


@pytest.mark.parametrize("autocast", [False, True])
def test_bfloat16_is_as_accurate_as_the_stock_attention(llama, autocast):
    ids = llama.ids(43)
    mask = topk_mask(llama, ids)
    exact = llama.logits(ids, attention_mask=mask)
    llama.model.to(torch.float32 if autocast else torch.bfloat16)
    with torch.autocast("cpu", enabled=autocast):
        stock = llama.logits(ids, attention_mask=mask)
        llama.enable()
        assert (llama.logits(ids) - exact).norm() < 2 * (stock - exact).norm()


@pytest.mark.slow
def test_a_compiled_model_follows_each_input(llama, same):
    llama.enable()
    compiled = torch.compile(llama.model, backend="eager")
    for ids in (llama.ids(43), llama.ids(43, 900)):
        with torch.no_grad():
            same(compiled(ids).logits, llama.logits(ids))
