"""`make test-gpu`: install, test and time gzattn in this Python, without a network.

Usage: report.py FILE. Each line goes to the terminal and to FILE as it comes. Nothing is installed
outside build/gpu.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
WHEELS, SITE = ROOT / ".wheels", ROOT / "build" / "gpu" / "site"
TESTS = ["tests/attention/triton", "tests/attention/test_flex.py"]


def installs():
    """Each step is the second by which it must have ended, and the arguments of Python."""
    pip = ["-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-compile"]
    pip += ["--upgrade", "--target", str(SITE)]
    build = ["--no-build-isolation", "--config-settings", "build-dir=build/gpu/cmake", "."]
    return [(30, [*pip, *map(str, sorted(WHEELS.glob("*.whl")))]), (150, [*pip, *build])]


def checks(precision):
    workers = str(min(len(os.sched_getaffinity(0)), 12))
    pytest = ["-m", "pytest", "-v", "-rfEs", "--tb=short", "-n", workers, "--dist", "worksteal"]

    def bench(words):
        common = f"--device cuda --precision {precision} --heads 32 --kv-heads 8 --head-dim 128"
        return ["-m", "gzattn", "bench", *words.split(), *common.split()]

    return [
        (310, [*pytest, *TESTS]),
        (350, bench("attention --method lz --lengths 8192 32768 --against dense flash cudnn")),
        (400, bench("clusters --lengths 32768 131072 --rounds 1")),
        (455, bench("attention --method gzip --lengths 32768")),
        (470, bench("decode --lengths 32768")),
    ]


def run(arguments, seconds, write):
    """Whether it succeeded. It is stopped after so many seconds, with all that it has started."""
    write(f"\n## `python {' '.join(arguments)}`\n\n```")
    environment = os.environ | {"PYTHONPATH": str(SITE), "PYTHONUNBUFFERED": "1"}
    if "pytest" in arguments:
        environment["OMP_NUM_THREADS"] = "1"
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    command, start = [sys.executable, *arguments], time.monotonic()
    process = subprocess.Popen(command, cwd=ROOT, env=environment, process_group=0, **output)

    def stop():
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(seconds, stop)
    with process:
        try:
            timer.start()
            for line in process.stdout:
                write(line.rstrip())
            status = process.wait()
        finally:
            timer.cancel()
            stop()
    took = time.monotonic() - start
    fault = "RAN OUT OF TIME" if took >= seconds else f"FAILED with status {status}"
    write(f"```\n\n{fault if status else 'Passed'} after {took:.0f} s.")
    return not status


def report(path, header, steps):
    """Whether every step succeeded. One that fails does not stop the others."""
    path.parent.mkdir(parents=True, exist_ok=True)
    start = time.monotonic()
    with path.open("w", encoding="utf-8") as file:

        def write(text):
            text = text.replace(f"{ROOT}/", "").replace(f"{Path.home()}/", "~/")
            for to in (file, sys.stdout):
                print(text, file=to, flush=True)

        write(f"# gzattn on a GPU\n\n{header}")
        passed = [run(words, start + end - time.monotonic(), write) for end, words in steps]
    return all(passed)


def main(path):
    import torch

    if not torch.cuda.is_available():
        sys.exit(
            f"PyTorch {torch.__version__} sees no CUDA GPU: name a Python that has its CUDA build "
            "with PYTHON=, or run `make test-slow kernels`, which need none"
        )
    if not any(WHEELS.glob("*.whl")):
        sys.exit("run `make gpu-wheels` on a machine with a network, and bring .wheels here")
    import triton

    gpu = torch.cuda.get_device_properties(0)
    header = (
        f"{gpu.name}, sm{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB; Python "
        f"{sys.version.split()[0]}, PyTorch {torch.__version__}, Triton {triton.__version__}"
    )
    passed = report(path, header, installs() + checks("bf16" if gpu.major >= 8 else "fp16"))
    print(f"\nPlease send us {path}, whether it has passed or not.")
    sys.exit(not passed)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
