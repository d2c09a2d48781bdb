"""What a server does to its cache.

With every cluster open the oracle is stock llama.cpp. That cannot show a stale page, so under a
sparse setting it is a new context, which has only the sequence's saved state.
"""

import random

import numpy as np
import psutil
import pytest
from gguf import GGMLQuantizationType as Type
from llama.support import ALL_OPEN, SPARSE, Session, gap, spans_made, text

CLOSE = 0.05  # stock sums values in fp16. Logits have a spread of 1.


def plain(s):
    s.feed((0, text(1020)))
    s.steps(6, 0)  # into the next span
    s.feed((0, text(300, 1)))


def slots(s):
    for n in range(3):
        s.feed(*((own, text(230 + own, 4 * n + own)) for own in range(4)))
        s.steps(2, 0, 1, 2, 3)


def shuffled_batch(s):
    s.feed((0, text(600)), (1, text(600, 1)))
    s.feed(*((n % 2, [token]) for n, token in enumerate(text(40, 2))))
    s.feed(*((n % 2, [token]) for n, token in enumerate(text(300, 3))))


def reused_prefix(s):
    s.feed((0, text(1300)))
    s.remove(0, 700)
    s.feed((0, text(600, 1)))
    s.remove(0, 1)  # all but the first token, and then one other token before the same text
    s.feed((0, [5, *text(1300)[2:700], *text(600, 1)]))


def copies(s):
    s.feed((0, text(800)))
    s.copy(0, 1), s.copy(0, 2)
    s.steps(2, 0, 1, 2)
    s.feed(*((own, text(300, own)) for own in range(3)))
    s.steps(2, 0, 1, 2)
    s.remove(1)


def context_shift(s):
    s.feed((0, text(1400)))
    s.shift(0, 4, 300)
    s.steps(1, 0)


def restored_over_another(s):
    s.feed((0, text(1200)))
    first = s.save(0)
    s.remove(0)
    s.feed((0, [*text(100), *text(200, 1), *text(1200)[300:]]))  # it differs only inside a span
    s.restore(first, 0)
    s.steps(1, 0)


def speculation(s):
    s.feed((0, text(1000)))
    for n in range(30):  # past a span's end and its window, back and forth
        s.feed((0, text(40, n)))
        s.remove(0, s.length(0) - 36)


def freed_cells(s):
    s.feed((0, text(700)), (1, text(700, 1)))
    s.remove(0)
    s.feed((1, text(600, 2)))  # which lie before the sequence's first cell
    s.feed((0, text(700)))
    s.shift(1, 0, 200)
    s.steps(2, 0, 1)


IN_ORDER = [plain, slots, shuffled_batch, reused_prefix, copies, restored_over_another, speculation]


def both(path, scenario, **options):
    sessions = [Session(path, settings, **options) for settings in (None, ALL_OPEN)]
    for session in sessions:
        scenario(session)
    return [session.logits for session in sessions]


@pytest.mark.parametrize("unified", [True, False])
@pytest.mark.parametrize("scenario", [*IN_ORDER, context_shift, freed_cells])
def test_with_every_cluster_open_it_is_stock(gguf_file, scenario, unified):
    assert 0 < gap(*both(gguf_file(), scenario, kv_unified=unified)) < CLOSE


@pytest.mark.parametrize("unified", [True, False])
@pytest.mark.parametrize("scenario", [*IN_ORDER, context_shift])
def test_no_page_is_stale(gguf_file, scenario, unified):
    used = Session(gguf_file(), SPARSE, kv_unified=unified)
    scenario(used)
    for own in filter(lambda own: used.length(own) > 600, range(4)):
        fresh, stock = (Session(gguf_file(), x, kv_unified=unified) for x in (SPARSE, None))
        for other in (fresh, stock):
            other.restore(used.save(own), own)
        ours, expected, dense = (x.feed((own, [7])) for x in (used, fresh, stock))
        assert gap(ours, expected) < 1e-5 and gap(ours, dense) > 2 * CLOSE


def test_a_state_with_other_later_layers_gets_other_pages(gguf_file):
    """The first layer's keys are the same, whatever attention did."""
    stock, used, fresh = (Session(gguf_file(), x) for x in (None, SPARSE, SPARSE))
    for session in (stock, used):
        session.feed((0, text(1700)))
    for session in (used, fresh):
        session.restore(stock.save(0), 0)
    assert gap(used.feed((0, [7])), fresh.feed((0, [7]))) < 1e-4


def test_other_users_change_no_bit(gguf_file):
    results = []
    for seed in (1, 2):
        s = Session(gguf_file(), SPARSE)
        for n in range(5):
            ours = s.feed((1, text(100, 10 * seed + n)), (0, text(250, n)))[8:]
        results.append([ours, s.feed((1, [seed + 9]), (0, [7]))[1:]])
    assert all(np.array_equal(*pair) for pair in zip(*results, strict=True))


def test_cells_count_in_the_order_in_which_they_came(gguf_file):
    alone, crowded = (Session(gguf_file(), SPARSE) for _ in range(2))
    crowded.feed((1, text(700, 1)))
    for n in range(3):
        assert gap(*(s.feed((0, text(400, n))) for s in (alone, crowded))) < 1e-3
        crowded.remove(1)


@pytest.mark.parametrize("seed", range(4))
def test_random_use(gguf_file, seed):
    def scenario(s):
        draw = random.Random(seed)
        for n in range(40):
            own, other = draw.sample(range(4), 2)
            length, action = s.length(own), draw.randrange(7)
            if action == 0 or length > 1000:
                s.remove(own, draw.randint(0, length))
            elif action == 1:
                s.remove(other), s.copy(own, other)
            elif action == 2 and length:
                s.restore(s.save(own), other)
            s.feed(*((x, text(draw.choice([1, 1, 3, 200]), n % 3)) for x in (own, other)))

    assert 0 < gap(*both(gguf_file(), scenario, n_ctx=8192)) < CLOSE


@pytest.mark.parametrize(
    ("dim", "keys", "values"),
    [
        (64, Type.BF16, Type.BF16),
        (64, Type.Q8_0, Type.Q8_0),
        (80, Type.F16, Type.F16),
        (96, Type.Q8_0, Type.F16),
        (128, Type.F16, Type.F16),
        (256, Type.F16, Type.Q8_0),
    ],
)
def test_heads_and_types(gguf_file, dim, keys, values):
    # Stock rounds the queries to the type of the keys.
    bound = CLOSE if keys == values == Type.F16 else 4 * CLOSE
    assert 0 < gap(*both(gguf_file(dim=dim), plain, type_k=keys, type_v=values)) < bound


@pytest.mark.parametrize("swa_full", [True, False])
@pytest.mark.parametrize("scenario", [plain, slots])
def test_a_sliding_window_and_a_cap(gguf_file, scenario, swa_full):
    assert 0 < gap(*both(gguf_file("gemma2", window=600), scenario, swa_full=swa_full)) < CLOSE


@pytest.mark.parametrize("prompt", [598, 1800])
def test_a_window_in_a_ring_makes_no_pages(gguf_file, prompt):
    path, ring = gguf_file("gemma2", window=600), {"swa_full": False, "n_seq_max": 1}

    def slide(s):
        for n in range(12):
            s.steps(1, 0, seed=n), s.feed((0, text(1 + n % 3, n)))

    assert 0 < gap(*both(path, lambda s: (s.feed((0, text(prompt))), slide(s)), **ring)) < CLOSE
    s = Session(path, SPARSE, **ring)
    s.feed((0, text(prompt)))
    assert spans_made(lambda: slide(s)) == 0


@pytest.mark.parametrize("unified", [True, False])
@pytest.mark.parametrize(
    ("scenario", "spans"), [(plain, 2), (slots, 4), (shuffled_batch, 2), (reused_prefix, 5)]
)
def test_a_page_is_made_once(gguf_file, scenario, spans, unified):
    s = Session(gguf_file(), SPARSE, kv_unified=unified)
    assert spans_made(lambda: scenario(s)) == 2 * spans


def test_copies_share_their_pages(gguf_file):
    assert spans_made(lambda: copies(Session(gguf_file(), SPARSE))) == 2 * (1 + 3)


@pytest.mark.parametrize("architecture", ["lfm2", "deepseek2"])
def test_recurrent_layers_and_latent_attention(gguf_file, architecture):
    assert 0 < gap(*both(gguf_file(architecture), slots)) < CLOSE


@pytest.mark.parametrize("architecture", ["llama", "deepseek2"])
def test_keys_that_are_rotated_in_place(gguf_file, architecture):
    used, fresh = (Session(gguf_file(architecture), SPARSE) for _ in range(2))
    used.feed((0, text(1300))), used.move(0, 100, 37), used.steps(1, 0)
    fresh.restore(used.save(0), 0)
    assert gap(used.feed((0, [7])), fresh.feed((0, [7]))) < 1e-5


def test_attention_that_is_not_causal(gguf_file):
    assert gap(*both(gguf_file(), lambda s: s.feed((0, text(400))), attention_type=1)) == 0


def test_the_dense_start_is_exact(gguf_file):
    stock, ours = (Session(gguf_file(), x) for x in (None, SPARSE | {"dense_start": 1103}))
    theirs, own = (s.feed((0, text(1107))) for s in (stock, ours))
    assert gap(theirs[:4], own[:4]) < CLOSE < min(map(gap, theirs[4:], own[4:]))


def test_two_models_and_any_number_of_threads(gguf_file):
    paths = [gguf_file(), gguf_file(dim=128, seed=1)]
    alone = [Session(path, SPARSE) for path in paths]
    together = [Session(path, SPARSE, n_threads=2, n_threads_batch=3) for path in paths]
    for session in alone:
        session.feed((0, text(1100))), session.steps(1, 0)
    for ids in (text(1100), text(1)):
        for session in together:
            session.feed((0, ids))
    assert max(gap(a.logits, b.logits) for a, b in zip(alone, together, strict=True)) < 1e-5


def test_the_pages_of_old_conversations_are_freed(gguf_file):
    s, sizes = Session(gguf_file(dim=256), SPARSE), []
    for n in range(16):  # each has 0.8 MB of pages
        s.remove(0, n)
        s.feed((0, text(1030, n)))
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[3] < 4e6
