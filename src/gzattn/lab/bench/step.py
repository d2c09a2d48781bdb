"""A whole training step, against the same model on dense SDPA."""

import dataclasses
from collections.abc import Iterator

from gzattn.lab.bench.attention import dense
from gzattn.lab.bench.setup import Setup
from gzattn.lab.bench.timing import BASELINE, OURS, Call, Row, race, rows
from gzattn.lm.training import Settings, batches, hardware
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import World

UNFUSED = "unfused"  # ours, with PyTorch's layers around attention
RIVALS = (BASELINE, "local", UNFUSED)  # the first two are methods


def measure(setup: Setup, length: int) -> Iterator[Row]:
    shape = {"seq_len": length, "batch_size": setup.batch, "micro_batch": setup.batch}
    chosen = {"preset": setup.preset, "method": setup.method, "precision": setup.precision}
    settings = Settings.resolve(**shape, **chosen)
    hardware.check_training_fits(settings, setup.batch, setup.precision, setup.device)
    hardware.keep_freed_memory()  # as `gzattn train` does; both contenders gain
    windows = setup.texts(length + 1)

    def stepper(name: str) -> Call:
        # The baseline scores no text, and each of its blocks gets SDPA in place of our call.
        own = settings if name in (OURS, UNFUSED) else dataclasses.replace(settings, method=name)
        trainer = Trainer(own, setup.corpus, World(0, 1, setup.device), setup.precision)
        trainer.model.fuse(name != UNFUSED)
        if name == BASELINE:
            for block in trainer.model.blocks:
                block.register_forward_pre_hook(lambda _, args: (args[0], dense, *args[2:]))
        return lambda: trainer.step(1, [batches.make_batch(trainer.model, windows)])

    calls = {name: stepper(name) for name in (OURS, *(setup.rivals or [BASELINE]))}
    yield from rows(length, f"{setup.preset} step", race(calls, setup.rounds, setup.device))
