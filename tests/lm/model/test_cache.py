import pytest
import torch
from samples import CAUSAL_METHODS, MODEL_METHODS, prose

from gzattn import GzattnError, attention
from gzattn.lm.model import START, KVCache
from gzattn.lm.model.generation import Decoder, forgotten
from gzattn.masks import MaskConfig, mask_from_data
from gzattn.masks.scorers import SCORERS, NamedScorer


@pytest.mark.parametrize("method", CAUSAL_METHODS)
@pytest.mark.parametrize(
    "settings", [{"window": 0}, {"window": 2, "sinks": 1}, {"split_heads": False, "top_k": 0}]
)
@pytest.mark.filterwarnings("ignore:.*float64")  # it runs on the sdpa back end
def test_cached_attention_equals_the_masked_one(method, settings):
    config = MaskConfig(method, **{"block_size": 3, "scorer": "hash", "top_k": 2} | settings)
    text, qkv = prose(64), torch.randn(3, 1, 5, 64, 4, dtype=torch.float64)
    cache, parts = KVCache(config, 5), []
    for start, stop in [(0, 4), *((n, n + 1) for n in range(4, 64))]:
        cache.extend(text[start:stop])
        parts.append(cache.attend(0, *qkv[..., start:stop, :]))
    expected = attention(*qkv, mask_from_data(text, config, 5), backend="reference")
    torch.testing.assert_close(torch.cat(parts, 2), expected)


def decode(model, text, prompt_length):
    """The logits after each byte from the prompt's last on."""
    decoder = Decoder(model, text[:prompt_length])
    rows = [decoder.logits]
    for byte in text[prompt_length:]:
        decoder.append(byte)
        rows.append(decoder.logits)
    return torch.stack(rows)


@pytest.mark.parametrize("positions", ["rotary", "learned"])
@pytest.mark.parametrize("method", [*CAUSAL_METHODS, "sbm"])
def test_cached_logits_equal_a_full_pass(make_model, method, positions):
    model = make_model(method=method, positions=positions, seq_len=600)
    text = START + prose(599)
    full = model(torch.tensor([list(text)]))[0]
    for prompt, stop in ((1, 70), (5, 40), (128, 165), (490, 545)):
        torch.testing.assert_close(decode(model, text[:stop], prompt), full[prompt - 1 : stop])


@pytest.mark.parametrize("positions", ["rotary", "learned"])
@pytest.mark.parametrize("method", MODEL_METHODS)
def test_past_the_context_the_model_reads_the_recent_text(make_model, method, positions):
    model = make_model(method=method, positions=positions, seq_len=42, block_size=4, scorer="hash")
    text = prose(90)
    rows = decode(model, text, 40)
    for length, start in ((42, 0), (43, 20), (62, 20), (63, 40), (90, 60)):
        if method in ("gzip", "literal"):
            expected = Decoder(model, text[start:length]).logits
        else:
            expected = model(torch.tensor([list(text[start:length])]))[0, -1]
        torch.testing.assert_close(rows[length - 40], expected)
        torch.testing.assert_close(Decoder(model, text[:length]).logits, expected)


@pytest.mark.parametrize("seq_len", [1, 2, 7, 20])
def test_a_context_of_under_two_blocks(make_model, seq_len):
    model, text = make_model(positions="learned", seq_len=seq_len), prose(45)
    seen = text[forgotten(45, model.config) :]
    assert seq_len // 2 < len(seen) <= seq_len
    torch.testing.assert_close(decode(model, text, 1)[-1], model(torch.tensor([list(seen)]))[0, -1])


def test_each_block_is_scored_once_when_it_completes(make_model, monkeypatch):
    scored = []
    monkeypatch.setitem(
        SCORERS, "gzip", NamedScorer(lambda: lambda block: scored.append(block) or block[0])
    )
    text = prose(150)
    decoder = Decoder(make_model(method="gzip-topk", seq_len=64), text[:20])
    for length in range(21, 151):
        decoder.append(text[length - 1])
        assert scored == [text[n : n + 16] for n in range(0, length - 15, 16)]


def test_the_topk_cache_is_constant_and_an_eighth_of_the_dense_one():
    text, kv = prose(8192), torch.zeros(1, 12, 8192, 2)

    def filled(method, length):
        cache = KVCache(MaskConfig(method), 12)
        cache.extend(text[:length])
        cache.store_prompt(0, kv[:, :, :length], kv[:, :, :length])
        return cache

    assert filled("dense", 8192).nbytes == 2 * kv.nbytes
    size = filled("gzip-topk", 8192).nbytes
    assert size == 2 * kv.nbytes * (6 * 2 + 6 * 10) // (12 * 64) < 2 * kv.nbytes / 8
    assert size < filled("gzip-causal", 8192).nbytes < 2 * kv.nbytes / 2
    cache, one = filled("gzip-topk", 2000), kv[:, :, :1]
    for n in range(2000, 2400):
        cache.extend(text[n : n + 1])
        cache.attend(0, one, one, one)
        assert cache.nbytes == size


def test_after_the_prompt_a_cache_takes_single_bytes():
    cache = KVCache(MaskConfig(), 4)
    cache.extend(b"ab")
    with pytest.raises(GzattnError, match="single bytes"):
        cache.extend(b"cd")
