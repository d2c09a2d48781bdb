"""How a process leaves an NCCL group. The GPU and the other process are mocks."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from lm.training.support import flags

from gzattn import GzattnError
from gzattn.lm.training import world
from gzattn.lm.training.trainer import Trainer


@pytest.fixture
def destroys_at_exit(monkeypatch):
    """Every command joins a mock group, and then works alone. Gives a function that exits."""
    hooks, dist = [], mock.Mock()
    dist.is_initialized = lambda: dist.init_process_group.called
    dist.get_world_size.return_value = 2

    def unregister(hook):
        hooks[:] = [other for other in hooks if other is not hook]

    def join(device):
        with monkeypatch.context() as patch:
            patch.setattr(world, "_pick_device", lambda *_: torch.device("cuda", 0))
            patch.setattr(torch.cuda, "set_device", lambda _: None)
            patch.setattr(world, "_launched_size", lambda: 2)
            for name in ("RANK", "MASTER_ADDR", "MASTER_PORT"):
                patch.setenv(name, "0")
            world.join(device)
        return world.World(0, 1, torch.device("cpu"))

    def leave():
        dist.init_process_group.assert_called_once_with("nccl", timeout=mock.ANY)
        for hook in hooks:
            hook()
        return dist.destroy_process_group.called

    monkeypatch.setattr(world, "dist", dist)
    monkeypatch.setattr(world, "_backend", "")
    monkeypatch.setattr(
        world, "atexit", SimpleNamespace(register=hooks.append, unregister=unregister)
    )
    for module in ("lm.training.loop", "lm.training.evaluation", "cli.study"):
        monkeypatch.setattr(f"gzattn.{module}.join", join)
    return leave


@pytest.mark.parametrize("command", ["train", "eval", "study"])
def test_a_command_that_succeeds_frees_the_group(
    command, cli, text, trained, run, destroys_at_exit
):
    words = {
        "train": [text, *flags(out=run, steps=1)],
        "eval": [trained, "--chunks=1"],
        "study": ["edges", "--scale=smoke", "--data", text, "--out", run, "--max-minutes=1e-12"],
    }
    assert cli(command, *words[command])[0] == 0
    assert destroys_at_exit()


@pytest.mark.parametrize("error", [GzattnError, OSError, KeyboardInterrupt, torch.OutOfMemoryError])
def test_a_process_that_fails_does_not_wait(error, cli, text, trained, run, destroys_at_exit):
    assert cli("eval", trained, "--chunks=1")[0] == 0  # an earlier success does not count
    with mock.patch.object(Trainer, "step", side_effect=error("only in this process")):
        assert cli("train", text, *flags(out=run))[0] != 0
    assert not destroys_at_exit()


def test_nor_does_one_that_fails_in_python(train, run, destroys_at_exit):
    with mock.patch.object(Trainer, "step", side_effect=KeyError), pytest.raises(KeyError):
        train(run)
    assert not destroys_at_exit()
