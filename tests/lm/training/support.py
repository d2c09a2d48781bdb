"""What the training tests and their worker scripts share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file

from gzattn.lm import training

SMALL = {
    "preset": "tiny",
    "dim": 16,
    "layers": 1,
    "heads": 4,
    "ffn": 32,
    "seq_len": 96,
    "block_size": 16,
    "steps": 10,
    "batch_size": 2,
    "micro_batch": 2,
    "lr": 3e-3,
    "warmup_steps": 2,
    "eval_every": 0,
    "eval_chunks": 3,
    "precision": "fp32",
    "device": "cpu",
}
FAST = {"preset": "fast", "ngram_rows": 509, "links": 6, "vote_context": 2**19}


def flags(**given):
    return [f"--{name.replace('_', '-')}={value}" for name, value in (SMALL | given).items()]


def state(run):
    """The weights and the optimizer's moments."""
    return load_file(Path(run, "checkpoint.safetensors"))


def curve(run, name="train_bpb"):
    return [getattr(metrics, name) for metrics in training.read_metrics(run)]


def files(run):
    return {path.name: path.read_bytes() for path in run.iterdir() if path.name != ".lock"}


def assert_identical(run, other):
    """Every tensor bit for bit, and every line of the metrics, which must all be whole."""
    torch.testing.assert_close(state(run), state(other), rtol=0, atol=0)
    first, second = (
        [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]
        for folder in (run, other)
    )
    for line in first + second:
        del line["seconds"]
    for line in first[:-1] + second[:-1]:  # a pause also validates
        del line["validation_bpb"]
    assert first == second


class After(training.Observer):
    """Calls `action` once `step` is done."""

    def __init__(self, step, action):
        self._step, self._action = step, action

    def step(self, metrics, steps):
        if metrics.step == self._step:
            self._action()


def python(*args):
    """Run a new interpreter that can import this module."""
    path = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {"PYTHONPATH": os.pathsep.join(path), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, *map(str, args)],
        env=os.environ | env | {"GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=900,  # only so that a hang ends
    )
    assert done.returncode == 0, done.stderr
    return done


def forked(action):
    """Run `action` in a copy of this process. Gives its exit code and its peak memory in MB."""
    import torch._dynamo  # noqa: F401  the optimizer would import it in every copy, slowly

    if (pid := os.fork()) == 0:
        try:
            action()
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
        os._exit(0)
    _, status, usage = os.wait4(pid, 0)
    unit = 1 if sys.platform == "darwin" else 1024
    return os.waitstatus_to_exitcode(status), usage.ru_maxrss * unit / 1e6
