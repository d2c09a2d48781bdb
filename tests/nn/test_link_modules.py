"""LinkBias and LinkVotes, against their definitions written out link by link."""

import io
import itertools
import math

import pytest
import torch
from samples import prose

import gzattn
from gzattn import GzattnError, build_mask
from gzattn.nn import LinkBias, LinkVotes

LADDER, FADE, DIM = (1, 2, 3, 4, 5, 6, 8, 12, 16, 32), 20, 6
SETTINGS = {"method": "lz", "heads": 4, "block_size": 8, "min_match": 1, "fade": FADE, "links": 3}
IDS = torch.tensor([[*prose(90)], [*prose(40, 500) * 2, *b"a" * 10]])


def lz(ids=IDS, **settings):
    return build_mask(ids, **SETTINGS | settings)


def trained(module):
    torch.manual_seed(0)
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter)
    return module


def inputs(length=90, vocabulary=256):
    return torch.randn(2, length, vocabulary), torch.randn(2, length, DIM)


def links_of(mask, row, position):
    """(place, key, rung, the distance's power of 4, prior) of each."""
    pairs = zip(mask.to_links()[row, position], mask.to_matches()[row, position], strict=True)
    for place, (key, match) in enumerate(pairs):
        if key >= 0:
            distance = position - int(key)
            rung = sum(match >= step for step in LADDER) - 1
            prior = 2 * math.log(match / 4) - math.log(max(distance / FADE, 1))
            yield place, key, rung, (max(distance, 1).bit_length() - 1) // 2, prior


def test_the_bias_is_the_prior_plus_what_its_cell_learned():
    mask, bias = lz(link_heads=2), trained(LinkBias(2))
    wanted = torch.zeros(2, 2, 90, 3)
    for row, t in itertools.product(range(2), range(90)):
        for place, _, rung, power, prior in links_of(mask, row, t):
            wanted[row, :, t, place] = prior + bias.cells[rung, power]
    torch.testing.assert_close(bias(mask), wanted)
    grads = (torch.autograd.grad(x.square().sum(), bias.cells) for x in (bias(mask), wanted))
    torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-4)


def test_a_mixture_follows_its_definition():
    mask, (logits, hidden) = lz(), inputs()
    votes, weights = trained(LinkVotes(256, DIM, mixture=True)), logits.softmax(2) * math.exp(2)
    for row, t in itertools.product(range(2), range(90)):
        for _, key, rung, power, prior in links_of(mask, row, t):
            trust = votes.weight[rung] @ hidden[row, t] + votes.bias[rung]
            weights[row, t, IDS[row, key]] += (prior + votes.cells[rung, power] + trust).exp()
    wanted = (weights / weights.sum(2, keepdim=True)).log()
    torch.testing.assert_close(votes(logits, hidden, mask), wanted)
    with pytest.raises(GzattnError, match="leave out inplace"):
        LinkVotes(256, DIM, inplace=True, mixture=True)


def test_a_mixture_keeps_the_gradient_of_an_unlikely_item_finite():
    logits, hidden = inputs()
    logits = (logits * 1000).bfloat16().requires_grad_()
    mixed = LinkVotes(256, DIM, mixture=True)(logits, hidden, lz())
    assert mixed.dtype == torch.float32 and mixed.isfinite().all()
    assert torch.autograd.grad(mixed.sum(), logits)[0].isfinite().all()


@pytest.mark.parametrize("inplace", [False, True])
def test_votes_follow_their_definition(inplace):
    mask, (logits, hidden) = lz(), inputs()
    votes, wanted = trained(LinkVotes(256, DIM, inplace)), logits.clone()
    with torch.no_grad():
        for row, t in itertools.product(range(2), range(90)):
            links = list(links_of(mask, row, t))
            weights = [(prior + votes.cells[rung, power]).exp() for *_, rung, power, prior in links]
            for (_, key, rung, *_), weight in zip(links, weights, strict=True):
                gain = 1 + votes.weight[rung] @ hidden[row, t] + votes.bias[rung]
                wanted[row, t, IDS[row, key]] += weight / (1 + sum(weights)) * gain
    out = votes(logits, hidden, mask)
    torch.testing.assert_close(out, wanted)
    assert (out is logits) == inplace == torch.equal(out, logits)


def test_votes_for_no_position():
    assert LinkVotes(256, DIM)(*inputs(0), lz(), start=5).shape == (2, 0, 256)


def test_the_gradients_of_votes():
    mask, votes = lz(IDS[:1, :14] % 3), trained(LinkVotes(3, 2)).double()
    given = [torch.randn(1, 14, n, dtype=torch.double, requires_grad=True) for n in (3, 2)]
    assert torch.autograd.gradcheck(  # which changes the parameters in place
        lambda logits, hidden, *_: votes(logits, hidden, mask), (*given, *votes.parameters())
    )


def test_a_large_vocabulary_takes_no_memory_beyond_its_logits():
    ids = IDS[:, :20] + 149_000
    votes, mask = LinkVotes(150_000, DIM, inplace=True), lz(ids)
    logits, hidden = torch.zeros(2, 20, 150_016, dtype=torch.bfloat16), inputs(20)[1]
    with (
        torch.profiler.profile(profile_memory=True) as profile,
        torch.autocast("cpu", torch.bfloat16),
    ):
        votes(logits, hidden, mask).backward(logits.detach())
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < 150_000
    exact = votes(torch.zeros(logits.shape), hidden, mask)
    assert exact.max() > 0.05 and (logits - exact).abs().max() < 2**-8
    assert votes.cells.grad.any() and votes.cells.grad.isfinite().all()


def test_votes_take_a_part_of_the_positions_and_a_shared_mask():
    votes, (logits, hidden) = trained(LinkVotes(256, DIM)), inputs()
    whole = votes(logits, hidden, lz(IDS[[1, 1]]))
    for own in (slice(0, 45), slice(45, 80), slice(-3, None)):
        part = votes(logits[:, own], hidden[:, own], lz(IDS[1:]), start=own.start)
        torch.testing.assert_close(part, whole[:, own])
    for start in (None, 46, -44, -91):
        with pytest.raises(GzattnError, match="start must say"):
            votes(logits[:, :45], hidden[:, :45], lz(), start=start)


@pytest.mark.parametrize("batch", [1, 2])
def test_a_step_in_which_no_row_brings_anything(batch):
    cache, ids, qkv = gzattn.Cache(**SETTINGS), IDS[:batch], torch.randn(3, batch, 4, 90, 8)
    whole, start = gzattn.attention(*qkv, lz(ids)), 0
    for count in (0, 20, 1, 0, 1, 2, 0, 1):
        step = slice(start, start + max(count, 1))
        cache.extend(ids[:, step], [count] * batch)
        out = cache.attention(0, *qkv[..., step, :])
        torch.testing.assert_close(out, whole[:, :, step] * bool(count))
        assert count or cache.to_votes().items.tolist() == [[[-1] * 3]] * batch
        start += count


def test_a_context_reaches_the_votes_and_not_the_bias():
    votes, bias, (logits, hidden) = trained(LinkVotes(256, DIM)), trained(LinkBias()), inputs()
    mask, whole = lz(IDS[:, 50:], context=IDS[:, :50]), votes(logits, hidden, lz())
    torch.testing.assert_close(votes(logits[:, 50:], hidden[:, 50:], mask), whole[:, 50:])
    assert torch.equal(bias(mask), bias(lz(IDS[:, 50:])))


class Both(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.bias, self.votes = LinkBias(), LinkVotes(256, DIM)

    def forward(self, logits, hidden, mask):
        return self.bias(mask), self.votes(logits, hidden, mask)


@pytest.mark.parametrize(
    "settings", [{}, {"link_heads": 2, "kv_heads": 2}, {"link_heads": 0}, {"split_heads": False}]
)
def test_a_cache_stands_in_for_the_mask_of_its_step(settings):
    model, cache = trained(Both()), gzattn.Cache(**SETTINGS | settings)
    mask, (logits, hidden) = lz(**settings), inputs()
    bias, voted = model(logits, hidden, mask)
    assert torch.equal(cache.link_heads, mask.link_heads)
    for start, stop in [(0, 50), (50, 51), (45, 60), (60, 90)]:
        if start:
            cache.crop(start)
        cache.extend(IDS[:, start:stop])
        own = model(logits[:, start:stop], hidden[:, start:stop], cache)
        torch.testing.assert_close(own, (bias[:, :, start:stop], voted[:, start:stop]))


def test_the_padding_of_a_cache_has_no_votes():
    cache = gzattn.Cache(**SETTINGS)
    cache.extend(IDS[[0, 1, 1]], lengths=[90, 60, 0])
    mask = lz(IDS[[0, 1, 1]], lengths=[90, 60, 0])
    torch.testing.assert_close(cache.to_votes(), mask.to_votes())
    torch.testing.assert_close(LinkBias()(cache), LinkBias()(mask))


@pytest.mark.slow
@pytest.mark.parametrize("context", [None, [b"to be", prose(200)]])
def test_one_compiled_or_exported_program_serves_other_texts(context):
    model, given, other = trained(Both()), inputs(), lz(IDS.flip(1), context=context)
    program = torch.export.export(model, (*given, lz(context=context)))
    program.example_inputs, stored = None, io.BytesIO()
    torch.export.save(program, stored)
    stored.seek(0)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    compiled(*given, lz(context=context))
    with torch.compiler.set_stance("fail_on_recompile"):
        torch.testing.assert_close(compiled(*given, other), model(*given, other))
    loaded = torch.export.load(stored).module()
    torch.testing.assert_close(loaded(*given, other), model(*given, other))


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (lambda: (*inputs(91), lz()), "do not fit"),
        (lambda: (*inputs(vocabulary=255), lz()), "do not fit"),
        (lambda: (inputs()[0], inputs(80)[1], lz()), "do not fit"),
        (lambda: (*inputs(), lz(IDS[[0, 1, 1]])), "do not fit"),
        (lambda: (*inputs(), lz(IDS + 200)), "outside the vocabulary"),
        (lambda: (*inputs(), lz(IDS + 2**32)), "outside the vocabulary"),
        (lambda: (*inputs(), lz(IDS - 100)), "outside the vocabulary"),
        (lambda: (*inputs(), IDS), "must be a gzattn.Mask"),
        (lambda: (*inputs(), build_mask(IDS, "local")), 'method="lz"'),
        (lambda: (*inputs(), gzattn.Cache("local")), 'method="lz"'),
        (lambda: (*inputs(), gzattn.Cache("lz")), "call extend"),
    ],
)
def test_bad_input_is_refused(given, complaint):
    with pytest.raises(GzattnError, match=complaint):
        Both()(*given())


@pytest.mark.parametrize("settings", [{}, {"split_heads": False}])
def test_a_new_bias_changes_nothing(settings):
    mask, qkv = lz(**settings), torch.randn(3, 2, 4, 90, 8)
    out = gzattn.attention(*qkv, mask, link_bias=LinkBias()(mask))
    torch.testing.assert_close(out, gzattn.attention(*qkv, mask))


@pytest.mark.parametrize("settings", [{}, {"reach": 9}, {"split_heads": False}])
@pytest.mark.parametrize("lengths", [[90], [90, 90], [90, 61]])
@torch.no_grad()
def test_a_cache_attends_with_a_bias_as_one_call_does(settings, lengths):
    settings, ids = settings | {"link_heads": 2}, IDS[-len(lengths) :]
    mask, cache = (
        lz(ids, lengths=lengths, **settings),
        gzattn.Cache(**SETTINGS | settings, rewind=0),
    )
    bias, qkv, outs = trained(LinkBias(2)), torch.randn(3, len(ids), 4, 90, 8), []
    for start, stop in itertools.pairwise([0, 40, 41, 42, 43, 70, 89, 90]):
        cache.extend(ids[:, start:stop], [max(min(n, stop) - start, 0) for n in lengths])
        outs.append(cache.attention(0, *qkv[..., start:stop, :], link_bias=bias(cache)))
    whole = gzattn.attention(*qkv, mask, backend="reference", link_bias=bias(mask))
    torch.testing.assert_close(torch.cat(outs, 2), whole)


@pytest.mark.parametrize(
    ("link_heads", "shape"), [(0, (2, 1, 5, 3)), (1, (2, 1, 6, 3)), (1, (2, 2, 5, 3)), (1, (5, 3))]
)
def test_a_cache_refuses_a_bias_that_does_not_fit(link_heads, shape):
    cache = gzattn.Cache(**SETTINGS, link_heads=link_heads)
    cache.extend(IDS[:, :5], [5, 4])
    with pytest.raises(GzattnError, match="link_bias"):
        cache.attention(0, *torch.randn(3, 2, 4, 5, 8), link_bias=torch.zeros(shape))


@pytest.mark.parametrize("settings", [{"kv_heads": 2}, {"kv_heads": 2, "link_heads": 0}])
def test_a_cache_gives_grouped_heads_the_roles_of_the_mask(settings):
    cache, q = gzattn.Cache(**SETTINGS | settings), torch.randn(2, 4, 90, 8)
    inputs, outs = (q, *torch.randn(2, 2, 2, 90, 8)), []
    for step in (slice(70), slice(70, 71), slice(71, 90)):
        cache.extend(IDS[:, step])
        outs.append(cache.attention(0, *(x[:, :, step] for x in inputs)))
    torch.testing.assert_close(torch.cat(outs, 2), gzattn.attention(*inputs, lz(**settings)))
