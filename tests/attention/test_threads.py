"""Threads, processes and the interpreter lock."""

import multiprocessing
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from accuracy import assert_same_bits, check, make_case, run

import gzattn
from gzattn.attention import native
from gzattn.lab.bench.timing import peak_memory

LINUX = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc or forks")


@pytest.mark.parametrize(("heads", "kv_heads"), [(1, 1), (8, 1), (4, 4)])
def test_bits_depend_on_neither_run_nor_thread_count(heads, kv_heads, dtype, set_threads):
    tensors, mask = make_case(700, 32, dtype, heads, kv_heads, block_size=32)
    set_threads(1)
    expected = run(tensors, mask)
    for threads in (2, 2, 2, 3, 7, 64):
        set_threads(threads)
        assert_same_bits(run(tensors, mask), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_gradients_that_are_rounded_a_few_heads_at_a_time(dtype, set_threads, monkeypatch):
    tensors, mask = make_case(300, 24, dtype, 8, 4, method="lz", block_size=32, lengths=[300, 77])
    expected = run(tensors, mask)
    check(expected, tensors, mask)
    monkeypatch.setattr(native, "_HELD_FLOATS", 1)
    for threads in (1, 3, 5):
        set_threads(threads)
        assert_same_bits(run(tensors, mask), expected)


def test_a_backward_pass_in_bf16_holds_little_more_than_its_results(set_threads):
    set_threads(1)
    tensors, mask = make_case(2048, 64, torch.bfloat16, 8, method="local")
    results = 4 * tensors[0].nbytes
    assert peak_memory(lambda: run(tensors, mask), torch.device("cpu")) < 1.2 * results


def test_calls_from_several_threads_at_once():
    cases = [make_case(300 + n, 16 * n, block_size=32) for n in range(1, 5)] * 3
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda case: run(*case), cases))
    for case, result in zip(cases, results, strict=True):
        assert_same_bits(result, run(*case))


def test_the_interpreter_lock_is_released(monkeypatch):
    """With forced switches off, another thread can run during the call only if it lets go."""
    (q, k, v, _), mask = make_case(4096, method="dense")
    attend, started, ran, seen = gzattn._kernel.attend, threading.Event(), [], []

    def watched(*arguments):
        started.set()
        attend(*arguments)
        seen.extend(ran)

    monkeypatch.setattr(gzattn._kernel, "attend", watched)
    other = threading.Thread(target=lambda: ran.append(started.wait()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        other.start()
        gzattn.attention(q, k, v, mask)
    finally:
        sys.setswitchinterval(interval)
    other.join()
    assert seen == [True]


def test_subnormals_work_again_after_a_call():
    run(*make_case(300))
    assert (torch.full((100_000,), 1e-30) * 1e-10).view(torch.int32).all()


@LINUX
def test_there_is_no_second_openmp_runtime():
    run(*make_case(300))
    loaded = set(re.findall(r"/lib[gi]?omp\S*", Path("/proc/self/maps").read_text()))
    assert len(loaded) == 1 and gzattn._kernel.shares_threads()


@LINUX
def test_a_forked_child_of_a_threaded_parent(set_threads):
    set_threads(2)
    tensors, mask = make_case(600)
    expected = run(tensors, mask)

    def child():  # NumPy compares, because PyTorch's own threads would hang here
        pairs = zip(run(tensors, mask), expected, strict=True)
        sys.exit(0 if all((a.numpy() == b.numpy()).all() for a, b in pairs) else 1)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0


@LINUX
def test_dataloader_workers():
    def work(length):
        tensors, mask = make_case(length)
        return gzattn.attention(*tensors[:3], mask), mask

    loader = torch.utils.data.DataLoader(
        [200, 300], None, num_workers=2, collate_fn=work, timeout=60, multiprocessing_context="fork"
    )
    for length, (out, mask) in zip([200, 300], loader, strict=True):
        assert torch.equal(out, gzattn.attention(*make_case(length)[0][:3], mask))
