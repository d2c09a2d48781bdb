import pytest
import torch
from lm.model.support import decode
from samples import CAUSAL_METHODS, MODEL_METHODS, prose

from gzattn.lm.model import START
from gzattn.lm.model.generation import Decoder, forgotten
from gzattn.masks import METHODS
from gzattn.masks.scorers import SCORERS, NamedScorer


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
