"""Opening a stored model, which is a run or an export, to use it or to train it further."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

from gzattn.errors import GzattnError
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.training import checkpoint, exports
from gzattn.lm.training.checkpoint import Header
from gzattn.lm.training.hardware import fork_rng
from gzattn.lm.training.settings import Settings, link_settings
from gzattn.masks import MaskConfig
from gzattn.masks.config import warn_of_ignored

# The model's settings that no weight depends on.
_FREE = {*MaskConfig.specs(), "dropout", "link_attention"}


@contextlib.contextmanager
def opened_model(run: str | os.PathLike[str]) -> Iterator[tuple[Header, Callable[[ByteLM], None]]]:
    """The header, and what fills in the weights, from one opening: a trainer replaces the file."""
    folder = exports.locate(run)
    path = exports.weights_in(folder) if folder else checkpoint.locate(run)
    with checkpoint.opened(path) as file:
        header = (exports.header_in if folder else checkpoint.header_in)(file, path)
        prefix = "" if folder else "model."
        yield header, lambda model: checkpoint.read_weights(file, path, model, prefix)


def _check_method(trained: ModelConfig, config: ModelConfig) -> None:
    if config.method_class.learned != trained.method_class.learned:
        raise GzattnError(
            f"a run trained with {trained.method} cannot use {config.method}, because a "
            f"learned pattern has weights of its own: train with --method {config.method}"
        )


def read_model(run: str | os.PathLike[str], **mask: Any) -> tuple[ByteLM, Header]:
    with opened_model(run) as (header, fill):
        config = dataclasses.replace(header.settings.model, **mask)
        _check_method(header.settings.model, config)
        checkpoint.check_compressor(header, config)
        warn_of_ignored(config.method, mask)
        with fork_rng(torch.device("cpu")):
            model = ByteLM(config)
        fill(model)
    return model.eval(), header


def load(run_dir: str | os.PathLike[str], **links: int | None) -> ByteLM:
    """The model of a run or an export, on the CPU and in eval mode.

    `model(ids)` takes bytes as integers [batch, length], and gives logits [batch, length, 256].
    `model.generate(prompt)` streams the text that follows a prompt.

    Args:
        run_dir: a folder that `gzattn train` or `gzattn export` wrote.
        links: settings of links, such as `fade` or `reach`. Unless None, they replace the run's.
    """
    if unknown := sorted(links.keys() - link_settings()):
        raise GzattnError(
            f"load has no setting {unknown[0]}: it takes {', '.join(link_settings())}"
        )
    return read_model(run_dir, **{name: x for name, x in links.items() if x is not None})[0]


def export(run: str | os.PathLike[str], folder: Path, overwrite: bool = False) -> ByteLM:
    model, header = read_model(run)
    exports.write(folder, header, model, overwrite)
    return model


def new_settings(given: dict[str, Any]) -> Settings:
    """Of a new run. With `init`, that model's settings and its preset's optimisation come first."""
    if not given.get("init"):
        return Settings.resolve(**given)
    with opened_model(os.path.expanduser(given["init"])) as (header, _):
        trained = header.settings.model
    free = _FREE | ({"seq_len"} if trained.positions == "rotary" else set())
    for name, stored in trained.flat().items():
        if name not in free and given.get(name, stored) != stored:
            raise GzattnError(
                f"{name} is {given[name]} but the weights in {given['init']} need {stored}: "
                "leave that out, or train without --init"
            )
    raw = header.settings.raw and not given.get("encoding")
    inherited = {"preset": header.settings.preset, "raw": raw} | trained.flat()
    settings = Settings.resolve(**inherited | given)
    _check_method(trained, settings)
    checkpoint.check_compressor(header, settings)
    return settings
