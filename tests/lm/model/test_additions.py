"""What the preset fast adds to the paper's model: n-grams, votes and a learned bias."""

import re

import pytest
import torch
from lm.model.support import decode
from samples import prose

from gzattn.lm.model import ngrams
from gzattn.lm.model.generation import Decoder
from gzattn.lm.model.reading import Reader

ALL = {"method": "lz", "ngram_rows": 509, "votes": True, "link_bias": True, "min_match": 2}
VARIANTS = [
    {},
    {"link_attention": False},
    {"split_heads": False},
    {"method": "local"},
    {"reach": 40},
]
TEXT = b"\n" + prose(200) + b"x" * 140 + "\nné_1  b\n".encode() + prose(150, 50)
IDS = torch.tensor([list(TEXT)])


@pytest.fixture
def make(make_model):
    """The additions start at zero, where a mistake in them would not show."""

    def make(**settings):
        model = make_model(**ALL | {"seq_len": 600} | settings)
        for module in (model.ngrams, model.votes, model.link_bias):
            for weight in module.parameters():
                torch.nn.init.normal_(weight, std=0.3)
        return model

    return make


def contexts(text):
    """What each slot stands for at the end of `text`."""
    recent = (bytes(24) + text).replace(b"\n", b" ")
    starts = [m.start() for m in re.finditer(rb"[\w\x80-\xff]+", recent)]
    words = [recent[starts[-n] if len(starts) >= n else 0 :][-24:] for n in (1, 2)]
    column = len(text) - 1 - text.rfind(b"\n") if b"\n" in text else 127
    return [*(recent[-n:] for n in (2, 3, 4, 6)), *words, min(column, 127)]


def test_hashes_are_equal_just_where_the_n_grams_are():
    text = TEXT[1:]
    found = ngrams.hashes(torch.tensor([list(text)]))[0].tolist()
    pairs = {
        (number, (slot, context))
        for end, row in enumerate(found, 1)
        for slot, (number, context) in enumerate(zip(row, contexts(text[:end]), strict=True))
    }
    assert len(pairs) == len(dict(pairs)) == len({context for _, context in pairs}) < 7 * len(text)


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_pieces_and_steps_equal_a_full_pass(make, settings):
    model = make(**settings)
    full, reader = model(IDS)[0], Reader(model)
    pieces = [reader.read(TEXT[start : start + 170]) for start in range(0, len(TEXT), 170)]
    torch.testing.assert_close(torch.cat(pieces), full)
    for prompt, stop in ((1, 40), (320, 400)):
        torch.testing.assert_close(decode(model, TEXT[:stop], prompt), full[prompt - 1 : stop])


def test_a_step_stays_on_the_kernel(make, monkeypatch):
    decoder = Decoder(make(), TEXT[:50])
    monkeypatch.setattr(Reader, "read", lambda *_, **__: pytest.fail("PyTorch ran the layers"))
    decoder.append(65)
    assert decoder.logits.exp().sum() == pytest.approx(1)


def test_no_addition_reads_the_future(make):
    model, other = make(), IDS.clone()
    other[:, 380:] = 101
    assert torch.equal(model(IDS)[:, :380], model(other)[:, :380])


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_just_the_weights_in_use_are_trained(make, settings):
    model = make(**settings).fuse()
    model(IDS)[0, :, 101].sum().backward()
    trained = {name for name, x in model.named_parameters() if x.grad is not None and x.grad.any()}
    assert trained == {name for name, x in model.named_parameters() if x.requires_grad}
    assert ("votes.cells" in trained) == ("method" not in settings)
    assert ("link_bias.cells" in trained) == (not {"method", "link_attention"} & settings.keys())


@pytest.mark.parametrize("votes", [False, True])
def test_only_votes_see_a_context(make_model, votes):
    model, rest = make_model(**ALL | {"votes": votes}), IDS[:, 360:]
    after = model(rest, model.build_mask(rest, context=TEXT[:360]))
    assert torch.equal(after, model(rest)) != votes
