"""The checkpoint: one safetensors file that holds all of a run's state. See docs/formats.md."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from gzattn._checksum import crc
from gzattn.errors import GzattnError, check_format, warn
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.run_files import CHECKPOINT
from gzattn.lm.training.migration import migrated
from gzattn.lm.training.optimizers import Optimizers
from gzattn.lm.training.settings import Settings
from gzattn.masks.scorers import identity

FORMAT = 1
_NAME_A_RUN = "name the folder that `gzattn train --out` or `gzattn export` wrote"


@dataclass(frozen=True)
class Header:
    settings: Settings
    step: int
    bytes: int
    seconds: float
    train_digest: str
    validation_digest: str
    compressor: str | None

    @property
    def digests(self) -> tuple[str, str]:
        return self.train_digest, self.validation_digest


def compressor_name(model: ModelConfig) -> str | None:
    return identity(str(model.scorer)) if model.scored else None


def check_compressor(header: Header, model: ModelConfig) -> None:
    """Warn if `model` means to use the run's scorer and would get other scores from it."""
    if header.compressor is None or model.scorer != header.settings.model.scorer:
        return
    local = compressor_name(model)
    if local not in (None, header.compressor):
        warn(
            f"this run was trained with the compressor {header.compressor} and this machine has "
            f"{local}, so some masks differ: install the same {model.scorer} library for equal ones"
        )


def write(path: Path, header: Header, model: ByteLM, optimizer: Optimizers) -> None:
    tensors = {}
    for name, parameter in model.named_parameters():
        tensors[f"model.{name}"] = parameter.detach().cpu()
        for key, value in optimizer.state.get(parameter, {}).items():
            tensors[f"optimizer.{name}.{key}"] = value.cpu()
    text = json.dumps(vars(header) | {"settings": header.settings.flat()})
    metadata = {"gzattn_format": str(FORMAT), "header": text, "header_crc": crc(text=text)}
    for section in ("model", "optimizer"):
        metadata[f"{section}_crc"] = crc((n, tensors[n]) for n in _names(tensors, f"{section}."))
    try:
        save_file(tensors, path, metadata)
    except SafetensorError as error:
        raise OSError(str(error)) from error


def _names(names: Iterable[str], prefix: str) -> list[str]:
    return sorted(name for name in names if name.startswith(prefix))


def locate(run: str | os.PathLike[str]) -> Path:
    """The checkpoint of a run directory. The file itself may be named too."""
    path = Path(run) if Path(run).is_file() else Path(run, CHECKPOINT)
    if not path.is_file():
        cause = f"holds no {CHECKPOINT}" if Path(run).is_dir() else "does not exist"
        raise GzattnError(f"{run} {cause}: {_NAME_A_RUN}")
    return path


def _damaged(path: Path, cause: object) -> GzattnError:
    remedy = "restore it from a copy"
    if path.suffix != Path(CHECKPOINT).suffix:  # most likely a text, named in the run's place
        remedy = f"{_NAME_A_RUN}, before any other path"
    return GzattnError(f"{path} is damaged or not a gzattn checkpoint ({cause}): {remedy}")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with safe_open(path, "pt") as file:
            yield file
    except SafetensorError as error:
        raise _damaged(path, error) from error


def header_in(file: Any, path: Path) -> Header:
    metadata = file.metadata() or {}
    version, text = metadata.get("gzattn_format", ""), metadata.get("header", "")
    if not version.isdecimal():
        raise _damaged(path, "it states no format version")
    check_format(path, int(version), FORMAT)
    if metadata.get("header_crc") != crc(text=text):
        raise _damaged(path, "the checksum of its settings is wrong")
    # New settings and methods come without a new format, and the checksum rules out damage.
    return header_of(json.loads(text), f"{path} was written by a newer gzattn", "upgrade gzattn")


def header_of(fields: dict[str, Any], fault: str, remedy: str) -> Header:
    settings = migrated(fields["settings"])
    unknown = fields.keys() - {field.name for field in dataclasses.fields(Header)}
    if unknown := unknown | settings.keys() - Settings.specs().keys():
        raise GzattnError(f"{fault} (it has {', '.join(sorted(unknown))}): {remedy}")
    try:
        fields = fields | {"settings": Settings.from_flat(settings)}
        return Header(**fields)
    except GzattnError as error:
        raise GzattnError(f"{fault} ({error}): {remedy}") from error


def read_header(run: str | os.PathLike[str]) -> Header:
    path = locate(run)
    with opened(path) as file:
        return header_in(file, path)


def read_weights(file: Any, path: Path, model: ByteLM, prefix: str = "model.") -> None:
    parameters = {prefix + name: value for name, value in model.named_parameters()}
    names = _names(file.keys(), prefix)
    if (file.metadata() or {}).get("model_crc") != crc((n, file.get_tensor(n)) for n in names):
        raise _damaged(path, "the checksum of its weights is wrong")
    shapes = {name: file.get_slice(name).get_shape() for name in names}
    if shapes != {name: list(value.shape) for name, value in parameters.items()}:
        raise _damaged(path, "its weights do not fit its settings")
    for name, parameter in parameters.items():
        parameter.detach().copy_(file.get_tensor(name))


def restore(run: Path, model: ByteLM, optimizer: Optimizers) -> None:
    """Fill a new model and optimizer. The caller holds the run's lock."""
    path = locate(run)
    with opened(path) as file:
        read_weights(file, path, model)
        names, expected = _names(file.keys(), "optimizer."), file.metadata().get("optimizer_crc")
    tensors = {}
    for name in names:  # opened anew each time, or the mapped file would double the state's memory
        with opened(path) as file:
            tensors[name] = file.get_tensor(name).clone()
    if expected != crc(tensors.items()):
        raise _damaged(path, "the checksum of its optimizer state is wrong")
    parameters = dict(model.named_parameters())
    for name in names:
        owner, _, key = name.removeprefix("optimizer.").rpartition(".")
        optimizer.state[parameters[owner]][key] = tensors.pop(name).to(parameters[owner].device)
