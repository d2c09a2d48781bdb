"""Many jobs in one launch of torchrun, which is slow to start. Usage: ranks_worker.py TEXT FOLDER

Each process writes what it saw to FOLDER/rank-N.json as it exits.
"""

import atexit
import contextlib
import dataclasses
import gc
import json
import os
import signal
import sys
import time
from pathlib import Path
from unittest import mock

from lm.training.support import FAST, SMALL

from gzattn import GzattnError
from gzattn.lm import training
from gzattn.lm.training import checkpoint
from gzattn.lm.training.trainer import Trainer

SHARED = {  # for three processes
    "accumulate-1": {"batch_size": 12, "micro_batch": 4},
    "accumulate-4": {"batch_size": 12, "micro_batch": 1},
    "unequal-shares": {"batch_size": 7, "micro_batch": 1},
    "one-window": {"batch_size": 8, "eval_chunks": 1, "eval_every": 2},
    "fast": FAST | {"batch_size": 6, "micro_batch": 1, "steps": 4},
    "fast-in-shards": FAST | {"context_parallel": 3, "steps": 4},
    "sbm-one-window": {"batch_size": 8, "eval_chunks": 1, "method": "sbm", "steps": 2},
}


def failure(action):
    try:
        action()
    except (GzattnError, training.Interrupted) as error:
        return str(error)


def gloo_threads():
    """Their names, which only Linux lists."""
    names = []
    for thread in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):  # it has just ended
            names.append((thread / "comm").read_text().strip())
    return [name for name in names if "gloo" in name]


def lasting_threads():
    deadline = time.monotonic() + 10  # a joined thread stays listed for a moment
    while gloo_threads() and time.monotonic() < deadline:
        time.sleep(0.01)
    return gloo_threads()


def main(text, folder):
    rank, seen = int(os.environ["RANK"]), {}
    gc.disable()  # so that no chance collection frees what a run leaves behind

    @atexit.register  # before gzattn's own hook, so that it runs after it
    def report():
        seen["threads at exit"] = lasting_threads()
        (folder / f"rank-{rank}.json").write_text(json.dumps(seen))

    def train(name, **given):
        return training.train(folder / name, **SMALL | {"data": text} | given)

    for name, given in SHARED.items():
        train(name, **given)
    given = {"device": "cpu", "losses": True}
    result = training.evaluate(folder / "accumulate-1", [folder / "documents"], **given)
    seen["score"] = dataclasses.asdict(result) | {"losses": result.losses.tolist()}

    noisy = {"dropout": 0.1, "batch_size": 6}
    with mock.patch.object(checkpoint, "write", wraps=checkpoint.write) as write:
        train("whole", **noisy)
    seen["writes"] = write.call_count

    def step(self, number, batches, real=Trainer.step):
        if number == 5 and rank == 1:
            signal.raise_signal(signal.SIGTERM)
        return real(self, number, batches)

    with mock.patch.object(Trainer, "step", step):
        seen["signal"] = failure(lambda: train("halves", **noisy))
    training.train(folder / "halves", resume=True, device="cpu")

    seen["exists"] = failure(lambda: train("whole"))
    seen["batch"] = failure(lambda: train("refused", batch_size=1))
    own = [text, folder / "documents"][min(rank, 1)]
    seen["data"] = failure(lambda: train("refused", data=own, batch_size=3))
    seen["fitted"] = train("fitted", batch_size=6, fit_minutes=1e-9 if rank else 1e9).step
    seen["threads at work"] = gloo_threads()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
