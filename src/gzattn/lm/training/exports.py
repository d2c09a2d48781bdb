"""An export: a model's weights and a JSON config, without the optimizer. See docs/formats.md."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import msgspec
import safetensors.torch

from gzattn._checksum import crc
from gzattn.errors import GzattnError, check_format, warn
from gzattn.files import write_files
from gzattn.lm.model import ByteLM, ModelConfig
from gzattn.lm.run_files import CHECKPOINT
from gzattn.lm.training import checkpoint
from gzattn.lm.training.checkpoint import Header

FORMAT = 1
CONFIG, WEIGHTS = "config.json", "model.safetensors"
_KEPT = ("preset", "raw", *ModelConfig.specs())  # no paths, since an export is for passing on


class _Versioned(msgspec.Struct):
    gzattn_export: int


_FIELDS = [
    (own.name, dict if own.name == "settings" else own.type) for own in dataclasses.fields(Header)
]
_Config = msgspec.defstruct("_Config", _FIELDS)


def files_in(folder: Path) -> list[Path]:
    return [folder / name for name in (CONFIG, WEIGHTS) if (folder / name).is_file()]


def locate(path: str | os.PathLike[str]) -> Path | None:
    """The folder, if `path` names an export or one of its two files."""
    path = Path(path)
    if not path.is_file():
        return path if files_in(path) and not (path / CHECKPOINT).exists() else None
    if path.name == WEIGHTS:  # a checkpoint may have any name
        with checkpoint.opened(path) as file:
            return None if "gzattn_format" in (file.metadata() or {}) else path.parent
    return path.parent if path.name == CONFIG else None


def write(folder: Path, header: Header, model: ByteLM, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise GzattnError(f"{folder} is a file: name a folder for the export")
    if (folder / CHECKPOINT).exists():
        raise GzattnError(f"{folder} holds a run, which would hide the export: name another folder")
    if (present := files_in(folder)) and not overwrite:
        raise GzattnError(
            f"{present[0]} exists: name another folder, or replace it with --overwrite"
        )
    tensors = {name: value.detach() for name, value in model.named_parameters()}
    settings = {name: getattr(header.settings, name) for name in _KEPT}
    config = json.dumps({"gzattn_export": FORMAT} | vars(header) | {"settings": settings}, indent=2)
    metadata = {"format": "pt", "model_crc": crc(sorted(tensors.items())), "config": config}
    weights = safetensors.torch.save(tensors, metadata)
    # The weights are replaced first, with a copy of their config, so one rename changes the model.
    write_files({folder / CONFIG: f"{config}\n".encode(), folder / WEIGHTS: weights})


def _header(content: bytes | str, path: Path) -> Header:
    try:
        fields = json.loads(content)  # which also takes a byte-order mark and UTF-16
        version = msgspec.convert(fields, _Versioned).gzattn_export
        if version <= FORMAT:
            msgspec.convert(fields, _Config)
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise GzattnError(
            f"{path} is damaged or not the config of a gzattn export ({error}): "
            "name a folder that `gzattn export` wrote, or export the run again"
        ) from error
    check_format(path, version, FORMAT)
    del fields["gzattn_export"]
    fault = f"{path} was edited, or written by a newer gzattn"
    return checkpoint.header_of(fields, fault, "undo the change, or upgrade gzattn")


def weights_in(folder: Path) -> Path:
    for name in (CONFIG, WEIGHTS):
        if not (folder / name).is_file():
            raise GzattnError(f"{folder} holds no {name}: an export needs {CONFIG} and {WEIGHTS}")
    return folder / WEIGHTS


def header_in(file: Any, path: Path) -> Header:
    """Of the config beside the open weights, unless that belongs to others."""
    header = _header((config := path.with_name(CONFIG)).read_bytes(), config)
    own = _header(copy, path) if (copy := (file.metadata() or {}).get("config")) else header
    if dataclasses.replace(header, settings=own.settings) == own:  # settings may be edited
        return header
    warn(
        f"{config} belongs to other weights, as after an interrupted export, so "
        f"the settings in {WEIGHTS} are used: export the run again"
    )
    return own
