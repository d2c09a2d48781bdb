"""Kills a run before its first file operation, another before its second, and so on.

Each is then finished, as a user would. Usage: kill_worker.py TEXT FOLDER
"""

import functools
import itertools
import os
import signal
import sys
from pathlib import Path

from lm.training.support import SMALL, forked

from gzattn.lm import training

EVENTS = ("open", "os.mkdir", "os.chmod", "os.rename", "shutil.rmtree")


def doomed(out, operations, settings):
    count = itertools.count()

    def watch(event, args):
        if event in EVENTS and str(args[0]).startswith(str(out)) and next(count) == operations:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    training.train(out, **settings)


def finish(folder, settings):
    for out in folder.glob("killed-*"):
        training.train(out, resume=(out / "checkpoint.safetensors").exists(), **settings)


def main(text, folder):
    settings = SMALL | {"data": text, "steps": 2, "dropout": 0.1, "save_minutes": 0}
    for operations in itertools.count():
        out = folder / f"killed-{operations}"
        code, _ = forked(functools.partial(doomed, out, operations, settings))
        if code != -signal.SIGKILL:
            break
    assert code == 0
    out.rename(folder / "whole")
    finish(folder, settings)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
