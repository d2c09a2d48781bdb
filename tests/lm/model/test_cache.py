import itertools

import pytest
import torch
from samples import CAUSAL_METHODS, MODEL_METHODS, prose

from gzattn import GzattnError, attention
from gzattn.lm.model import START, KVCache
from gzattn.lm.model.generation import Decoder, forgotten
from gzattn.masks import METHODS, MaskConfig, mask_from_data
from gzattn.masks.scorers import SCORERS, NamedScorer


@pytest.mark.parametrize("method", CAUSAL_METHODS)
@pytest.mark.parametrize(
    "settings",
    [
        {"window": 0, "min_match": 1, "fade": 5},
        {"window": 2, "sinks": 1, "min_match": 1, "reach": 10},
        {"split_heads": False, "top_k": 0, "sinks": 1, "min_match": 1, "reach": 20},
    ],
)
@pytest.mark.filterwarnings("ignore:.*float64")  # it runs on the sdpa back end
def test_cached_attention_equals_the_masked_one(method, settings):
    config = MaskConfig(method, **{"block_size": 3, "scorer": "hash", "top_k": 2} | settings)
    text, qkv = prose(64), torch.randn(3, 1, 5, 64, 4, dtype=torch.float64)
    cache, parts = KVCache(config, 5), []
    for start, stop in itertools.pairwise([0, *range(4, 30), 41, 42, 45, *range(52, 65)]):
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
        if METHODS[method].linked and positions == "rotary":
            start = 0  # it forgets nothing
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
        for start, stop in ((0, length - 128), (length - 128, length)):
            cache.extend(text[start:stop])
            cache.attend(0, *[kv[:, :, start:stop]] * 3)
        return cache

    assert filled("dense", 8192).nbytes == 2 * kv.nbytes
    size = filled("gzip-topk", 8192).nbytes
    assert size == 2 * kv.nbytes * (6 * 2 + 6 * 10) // (12 * 64) < 2 * kv.nbytes / 8
    assert size < filled("gzip-causal", 8192).nbytes < 2 * kv.nbytes / 2
    cache, one = filled("gzip-topk", 2048), kv[:, :, :1]
    for n in range(2048, 2400):
        cache.extend(text[n : n + 1])
        cache.attend(0, one, one, one)
        assert cache.nbytes == size


@pytest.mark.parametrize(("reach", "blocks"), [(0, 64), (512, 10)])
def test_only_link_heads_keep_old_keys(reach, blocks):
    text, kv = prose(8192), torch.zeros(1, 4, 128, 2)
    cache = KVCache(MaskConfig("lz", reach=reach), 4, total=8192)
    for start in range(0, 8192, 128):
        cache.extend(text[start : start + 128])
        cache.attend(0, kv, kv, kv)
        assert cache.nbytes <= (3 * 2 + blocks) * 2 * kv[:, 0].nbytes


def test_a_step_with_links_describes_as_few_blocks_however_long_the_text_is():
    sizes = []
    for length in (1000, 100_000):
        cache = KVCache(MaskConfig("lz"), 4)
        cache.extend(prose(length))
        cache.extend(b"a")
        sizes.append([x.numel() for group in cache.groups for x in group.layout.tensors])
    assert sizes[0] == sizes[1]


def test_a_cache_takes_no_empty_piece():
    with pytest.raises(GzattnError, match="at least one byte"):
        KVCache(MaskConfig(), 4).extend(b"")
