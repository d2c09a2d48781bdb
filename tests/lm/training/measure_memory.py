"""Measures the memory of training, in MB, and prints it as JSON.

python -m lm.training.measure_memory resume DATA    the peaks of a new run and of a resumed one
python -m lm.training.measure_memory flat DATA      resident memory along 10,000 steps
"""

import json
import sys
import tempfile
from pathlib import Path

import psutil
from lm.training.support import SMALL, forked

from gzattn.lm import training


def resume(out, data):
    settings = SMALL | {"data": data, "dim": 512, "ffn": 2048, "layers": 3, "steps": 4}
    new = forked(lambda: training.train(out, stop_at=2, **settings))
    resumed = forked(lambda: training.train(out, resume=True, device="cpu"))
    assert new[0] == resumed[0] == 0
    size = (out / "checkpoint.safetensors").stat().st_size / 1e6
    return {"checkpoint": round(size), "new": round(new[1]), "resumed": round(resumed[1])}


def flat(out, data):
    resident = {}

    class Watch(training.Observer):
        def step(self, metrics, steps):
            if metrics.step % 1000 == 0:
                resident[metrics.step] = round(psutil.Process().memory_info().rss / 1e6, 1)

    settings = SMALL | {"data": data, "steps": 10_000, "eval_every": 500}
    training.train(out, observer=Watch(), **settings)
    return resident


if __name__ == "__main__":
    measure = {"resume": resume, "flat": flat}[sys.argv[1]]
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(measure(Path(folder, "run"), sys.argv[2])))
