"""gzattn against the attention of other CPU runtimes, in fp32, on the same tensors and threads.

    pip install --no-deps onnxruntime onnx ml_dtypes protobuf flatbuffers openvino
    python benchmarks/rivals.py --ggml FOLDER

FOLDER holds libggml-base and libggml-cpu, best from a recent llama.cpp built for this processor.
A build without this processor's vector instructions, such as conda-forge's llama.cpp, is refused.
Ollama's has them, but in release 0.24 lacks the tiled flash attention of later ggml.
A rival that is missing is reported and left out.

Every contender has the same job: write the new keys and values into its own cache, in place, and
attend. It gets its inputs in the layout that it likes, and the fastest of its ways to do the job is
timed. Prefill is one layer, and gzattn's time includes building the mask. Decoding is one position
through as many layers as fill --cache-mb, so that dense keys come from memory. There the mask,
which all layers share, is built beforehand, and the few keys that lz reads may stay in the
processor's cache.
"""

import functools
import math
import sys
import time
from pathlib import Path
from pydoc_data.topics import topics

import cyclopts
import torch
from rivals_ggml import Ggml
from rivals_runtimes import Job, OnnxRuntime, OpenVino, Ours, Sdpa

from gzattn.lab.bench.timing import race

SHAPES = ((12, 12, 64), (9, 3, 64))  # heads, key-value heads, dim; the second is SmolLM's
TOLERANCE = 1e-4  # fp32 rounding stays well below this, and a cache in fp16 does not
REST_SECONDS = 0.05  # idle threads spin for a few milliseconds before they sleep
TRIAL_SECONDS = 0.3
OURS = "gzattn dense"
LAYOUT = "{:<9}{:>7} {:<8}{:>7}  {:<14}{:>10}{:>12}{:>9}  {}"
COLUMNS = (
    "task",
    "length",
    "heads",
    "layers",
    "contender",
    "ms/layer",
    "time / ours",
    "error",
    "way",
)


def make_job(task, length, shape, cache_mb):
    heads, kv_heads, dim = shape
    text = " ".join(topics[name] for name in sorted(topics)).encode()  # Python's own manual
    q = torch.randn(1, heads, length if task == "prefill" else 1, dim)
    k, v = torch.randn(2, 1, kv_heads, length, dim)
    layers = 1 if task == "prefill" else math.ceil(cache_mb * 2**20 / (2 * k.nbytes))
    return Job(q, k, v, (text * math.ceil(length / len(text)))[:length], layers)


def trial(way, expected):
    """The largest error over all layers, and the best time of a few runs."""
    times, error = [], None
    while len(times) < 5 and sum(times) < TRIAL_SECONDS:
        start = time.perf_counter()
        way.run()
        times.append(time.perf_counter() - start)
        if error is None:
            outputs = torch.stack(way.outputs())[..., -expected.shape[2] :, :]
            error = (outputs - expected).abs().max().item()
    return error, min(times)


def rest(way):
    way.rewind()
    time.sleep(REST_SECONDS)


def compare(job, contenders, rounds):
    """For each contender, its seconds per layer, error and way. A wrong result gets no time."""
    dense = contenders[OURS].expected(job, job.new)
    chosen, wrong = {}, {}
    for name, contender in contenders.items():
        # Ours are held to the reference back end, on the last queries since it is quadratic.
        own = isinstance(contender, Ours)
        expected = contender.expected(job, 64, "reference") if own else dense
        best = math.inf
        for way in contender.ways(job):
            error, seconds = trial(way, expected)
            rest(way)
            if not error <= TOLERANCE:
                wrong[name] = None, error, f"{way.name}: WRONG RESULT"
            elif seconds < best:
                best, chosen[name] = seconds, (way, error)
    calls = {}
    for name, (way, _) in chosen.items():
        calls |= {name: way.run, f"after {name}": functools.partial(rest, way)}
    seconds = race(calls, rounds, torch.device("cpu"))
    return {n: (seconds[n] / job.layers, e, way.name) for n, (way, e) in chosen.items()} | wrong


def available(ggml):
    makers = {
        OURS: lambda: Ours("dense"),
        "gzattn lz": lambda: Ours("lz"),
        "PyTorch SDPA": Sdpa,
        "ONNX Runtime": OnnxRuntime,
        "OpenVINO": OpenVino,
        "ggml": lambda: Ggml(ggml),
    }
    contenders = {}
    for name, make in makers.items():
        try:
            contenders[name] = make()
            print(f"{name}: {contenders[name].version}")
        except (ImportError, OSError) as error:
            print(f"{name}: left out ({error})")
    return contenders


@torch.no_grad()
def main(
    *,
    lengths: tuple[int, ...] = (2048, 8192),
    ggml: Path | None = None,
    threads: int | None = None,
    rounds: int = 3,
    cache_mb: int = 256,
):
    """Print median times. Above 1 in "time / ours", gzattn under the dense mask is faster.

    Parameters
    ----------
    lengths
        Positions in the prompt or the cache. Repeat the flag for several.
    ggml
        The folder of ggml's shared libraries.
    threads
        For every contender. The default is PyTorch's.
    rounds
        Turns of each contender in prefill. Decoding takes three times as many.
    cache_mb
        The size of all layers' caches in decoding: several times the processor's last cache.
    """
    threads = torch.get_num_threads() if threads is None else threads
    if min(threads, rounds, cache_mb) < 1 or min(lengths, default=0) < 4:
        sys.exit("--threads, --rounds and --cache-mb must be at least 1, and --lengths at least 4")
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    contenders, failed = available(ggml), False
    print(f"fp32, threads: {threads}\n\n{LAYOUT.format(*COLUMNS)}")
    for task, turns in (("prefill", rounds), ("decode", 3 * rounds)):
        for shape in SHAPES:
            for length in lengths:
                job = make_job(task, length, shape, cache_mb)
                results = compare(job, contenders, turns)
                case, ours = (task, length, "{}:{}x{}".format(*shape), job.layers), results[OURS][0]
                for name, (seconds, error, way) in results.items():
                    failed |= seconds is None
                    ms = f"{seconds * 1e3:.3f}" if seconds else ""
                    ratio = f"{seconds / ours:.2f}" if seconds and ours else ""
                    print(LAYOUT.format(*case, name, ms, ratio, f"{error:.0e}", way), flush=True)
                print()
    if failed:
        sys.exit(f"some outputs differ from gzattn's by more than {TOLERANCE}")


if __name__ == "__main__":
    cyclopts.run(main)
