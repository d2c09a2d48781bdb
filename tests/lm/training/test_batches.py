import threading
import tracemalloc
from collections import Counter

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lm.training.support import SMALL

from gzattn.lm.data import open_corpus
from gzattn.lm.model import ByteLM
from gzattn.lm.training import Settings, batches
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import join


@pytest.fixture
def trainer(text):
    settings = Settings.resolve(**{name: SMALL[name] for name in SMALL.keys() - {"device"}})
    return Trainer(settings, open_corpus([text]), join("cpu"), "fp32")


@given(st.integers(1, 300), st.integers(0, 2**63 - 1))
def test_the_order_is_a_permutation(count, key):
    assert sorted(batches.shuffled(n, count, key) for n in range(count)) == list(range(count))


def test_a_pass_predicts_every_byte_once_in_a_new_order(tmp_path):
    for name, (start, stop) in {"a": (33, 35), "b": (35, 90), "c": (90, 127)}.items():
        (tmp_path / f"{name}.txt").write_bytes(bytes(range(start, stop)))
    stream = b"".join(b"\n" + path.read_bytes() for path in sorted(tmp_path.iterdir()))
    windows = batches.TrainingWindows(open_corpus([tmp_path]), 8, seed=1)
    passes = [[windows[12 * epoch + n] for n in range(12)] for epoch in range(2)]
    for texts in passes:
        assert all(len(text) == 9 and text in stream for text in texts)
        assert Counter(b"".join(text[1:] for text in texts)) == Counter(stream[1:])
    assert passes[0] != passes[1]


def test_masks_are_built_in_another_thread_before_their_step(trainer, monkeypatch):
    threads, built = [], threading.Semaphore(0)

    def build_mask(*args, real=ByteLM.build_mask):
        threads.append(threading.current_thread())
        built.release()
        return real(*args)

    monkeypatch.setattr(ByteLM, "build_mask", build_mask)
    ready = trainer.batches(range(1, 100))
    (first,) = next(ready)
    assert all(built.acquire(timeout=600) for _ in range(3))
    trainer.step(1, [first])
    ready.close()
    assert len(threads) == 3
    assert threading.current_thread() not in threads
    assert torch.equal(first.mask.to_blocks(), trainer.model.build_mask(first.ids).to_blocks())
    assert torch.equal(first.ids[:, 1:], first.targets[:, :-1])


def test_a_step_does_not_read_the_range_of_its_ids(trainer, monkeypatch):
    (batch,) = next(trainer.batches(range(1, 2)))
    monkeypatch.setattr(torch.Tensor, "aminmax", lambda _: pytest.fail("the host waits"))
    assert trainer.step(1, [batch])[0] > 0


def test_a_failure_in_the_other_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(batches.prefetched(lambda n: 1 / n, [2, 1, 0, 3]))


def test_batches_leave_nothing_behind(trainer):
    held = {}
    tracemalloc.start()
    try:
        for step, _ in enumerate(trainer.batches(range(1, 1000)), 1):
            held[step // 900] = min(tracemalloc.get_traced_memory()[0], held.get(step // 900, 1e9))
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 900 * 500  # a batch that stayed would hold over 3,000 bytes
