import dataclasses
import json
import math

import pytest
import torch
import torch.nn.functional as F
from samples import MODEL_METHODS, prose

from gzattn import GzattnError
from gzattn.lm.model import ByteLM, ModelConfig, network
from gzattn.lm.model.noise import dropout
from gzattn.lm.model.rotary import rotary_embeddings, rotate

CPU = torch.device("cpu")
PAPER = {"dim": 768, "layers": 12, "heads": 12, "ffn": 3072, "positions": "learned"}


def ids_of(*texts):
    return torch.tensor([list(text) for text in texts])


def gradients(model, ids, call=None):
    model.zero_grad()
    torch.manual_seed(1)
    logits = (model if call is None else call)(ids)
    F.cross_entropy(logits[:, :-1].flatten(0, 1), ids[:, 1:].flatten()).backward()
    return torch.cat([p.grad.flatten() for p in model.parameters()])


@pytest.mark.parametrize(
    ("seq_len", "method", "count"),
    [(8192, "gzip", 91_544_064), (4096, "gzip", 88_398_336), (8192, "sbm", 91_544_064 + 173_568)],
)
def test_paper_parameter_counts(seq_len, method, count):
    with torch.device("meta"):
        model = ByteLM(ModelConfig(**PAPER, seq_len=seq_len, method=method))
    assert sum(p.numel() for p in model.parameters()) == count
    assert sum(x.numel() for x in model.state_dict().values()) == count


@pytest.mark.parametrize("positions", ["rotary", "learned"])
@pytest.mark.parametrize("method", MODEL_METHODS)
@pytest.mark.filterwarnings("ignore:.*float64")  # it runs on the sdpa back end
def test_only_the_papers_flags_read_the_future(make_model, method, positions):
    model = make_model(method=method, positions=positions).double()
    text = prose(256, 1000)
    whole = model(ids_of(text))
    change = 0.0
    for kept in (1, 100, 128, 183):
        for tail in (b"", b"a" * (256 - kept), bytes(range(256 - kept))):
            other = model(ids_of(text[:kept] + tail))
            change = max(change, (other - whole[:, : other.shape[1]])[:, :kept].abs().max().item())
    assert change > 1e-3 if method in ("gzip", "literal") else change < 1e-12


@pytest.mark.parametrize("positions", ["rotary", "learned"])
def test_one_seed_gives_every_method_the_same_start(make_model, positions):
    first = make_model(positions=positions).state_dict()
    generator = torch.get_rng_state()
    for method in MODEL_METHODS:
        weights = make_model(method=method, positions=positions).state_dict()
        assert all(torch.equal(weights[name], x) for name, x in first.items())
        assert torch.equal(torch.get_rng_state(), generator)
    assert not torch.equal(make_model(seed=1).embedding, first["embedding"])


def test_it_is_a_standard_pre_norm_transformer(make_model):
    model = make_model(method="dense", positions="learned", layers=1)
    block, ids = model.blocks[0], ids_of(prose(50))
    layer = torch.nn.TransformerEncoderLayer(32, 4, 48, 0.0, "gelu", 1e-5, True, True)
    layer.self_attn.in_proj_weight, layer.self_attn.in_proj_bias = block.qkv.parameters()
    layer.self_attn.out_proj, layer.linear1, layer.linear2 = block.out, block.up, block.down
    x = layer(model.embedding[ids] + model.positions[:50], torch.ones(50, 50).triu(1).bool())
    torch.testing.assert_close(model(ids), F.layer_norm(x, [32]) @ model.embedding.T)


@pytest.mark.parametrize("method", ["gzip-topk", "sbm"])
def test_a_sequence_is_unaffected_by_its_batch_and_padding(make_model, method):
    model = make_model(method=method)
    ids = ids_of(prose(200), prose(150, 300) + bytes(50))
    together = model(ids.byte(), model.build_mask(ids, [200, 150]))
    torch.testing.assert_close(together[1:, :150], model(ids[1:, :150]))


@pytest.mark.parametrize("method", ["gzip-causal", "sbm"])
def test_checkpointing_repeats_dropout_and_gradients(make_model, method):
    model, ids = make_model(method=method, dropout=0.2).train(), ids_of(prose(100))
    calls = []
    model.blocks[0].qkv.register_forward_hook(lambda *_: calls.append(1))
    plain = gradients(model, ids)
    model.checkpoint_activations = True
    assert torch.equal(gradients(model, ids), plain)
    assert len(calls) == 3
    assert not torch.equal(gradients(model.eval(), ids), plain)


@pytest.mark.parametrize("method", ["gzip-causal", "sbm"])
def test_bf16(make_model, method):
    model, ids = make_model(method=method), ids_of(prose(100))
    exact = gradients(model, ids)
    mixed = gradients(model, ids, torch.autocast("cpu", torch.bfloat16)(model.forward))
    assert 0 < (mixed - exact).norm() < 0.05 * exact.norm()
    assert model.bfloat16()(ids).dtype == torch.bfloat16


@pytest.mark.parametrize("method", ["gzip-causal", "sbm"])
@pytest.mark.slow
def test_compiled_model_agrees(make_model, method):
    model, ids = make_model(method=method, layers=1), ids_of(prose(100))
    compiled = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(gradients(model, ids, compiled), gradients(model, ids))


def test_training_after_inference_mode(make_model):
    rotary_embeddings.cache_clear()
    model, ids = make_model(), ids_of(prose(40))
    with torch.inference_mode():
        model(ids)
    assert gradients(model, ids).norm() > 0


def test_attention_gets_views_and_can_be_swapped(make_model, monkeypatch):
    def dense(q, k, v, mask):
        assert q.transpose(1, 2).is_contiguous() and v.stride(2) == 3 * 32
        return F.scaled_dot_product_attention(q, k, v, is_causal=True)

    ids = ids_of(prose(300))  # rotary positions go past the trained context
    expected = make_model(method="dense")(ids)
    monkeypatch.setattr(network, "attention", dense)
    torch.testing.assert_close(make_model(method="local")(ids), expected)


def test_rotary_scores_depend_on_distance_alone_even_at_a_million():
    q, k = torch.randn(2, 1, 1, 1, 64).expand(2, 1, 50, 1, 64)

    def scores(start):
        table = rotary_embeddings(start, start + 50, 64, torch.float32, CPU)
        return rotate(q, table)[0, :, 0] @ rotate(k, table)[0, :, 0].T

    near = scores(0)
    assert near[:, 0].std() > 0.5
    torch.testing.assert_close(near[1:, 1:], near[:-1, :-1])
    torch.testing.assert_close(scores(2**20), near)


def test_dropout_has_its_rate_and_follows_the_global_generator():
    x = torch.ones(301, 333)
    state = torch.get_rng_state()
    first, second = dropout(x, 0.1), dropout(x, 0.1)
    assert (first == 0).float().mean() == pytest.approx(0.1, abs=0.004)
    assert first.max() == pytest.approx(1 / 0.9, rel=1e-4)
    assert ((first == 0) & (second == 0)).float().mean() == pytest.approx(0.01, abs=0.002)
    torch.set_rng_state(state)
    assert torch.equal(dropout(x, 0.1), first)


@pytest.mark.parametrize(
    ("ids", "cause"),
    [
        (b"text", "not bytes"),
        (torch.zeros(4, dtype=torch.long), r"\[batch, length\]"),
        (torch.zeros(1, 0, dtype=torch.long), "non-empty"),
        (torch.zeros(1, 4), "float32"),
        (torch.tensor([[0, 256]]), "0 to 256"),
        (torch.tensor([[-1, 5]]), "-1 to 5"),
        (torch.zeros(1, 257, dtype=torch.long), "only 256 positions"),
        (torch.zeros(1, 4, dtype=torch.long, device="meta"), "on meta"),
    ],
)
def test_bad_ids(make_model, ids, cause):
    with pytest.raises(GzattnError, match=cause):
        make_model(positions="learned")(ids)


def test_sbm_takes_no_mask(make_model):
    ids = ids_of(b"text")
    with pytest.raises(GzattnError, match="without a mask"):
        make_model(method="sbm")(ids, make_model().build_mask(ids))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"dim": 130}, "multiple of heads"),
        ({"dim": 12}, "even"),
        ({"layers": 0}, "layers"),
        ({"seq_len": 8.0}, "seq_len"),
        ({"dropout": 1}, "dropout"),
        ({"dropout": math.nan}, "dropout"),
        ({"positions": "alibi"}, "rotary, learned"),
        ({"method": "zip"}, "sbm"),
        ({"scorer": len}, "scorer"),
        ({"mask_seed": -1}, "mask_seed"),
        ({"method": "sbm", "block_size": 0}, "block_size"),
    ],
)
def test_bad_config(settings, cause):
    with pytest.raises(GzattnError, match=cause):
        ModelConfig(**settings)


def test_config_survives_json():
    config = ModelConfig(method="bigbird", mask_seed=7, sinks=1)
    assert ModelConfig(**json.loads(json.dumps(dataclasses.asdict(config)))) == config
    assert (config.mask.method, config.mask.mask_seed, config.mask.sinks) == ("bigbird", 7, 1)
