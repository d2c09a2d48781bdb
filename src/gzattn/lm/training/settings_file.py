"""Settings as a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from gzattn.errors import GzattnError
from gzattn.lm.data.decoding import encoding_of, normalise
from gzattn.lm.training.migration import without_retired
from gzattn.lm.training.settings import Settings, with_absolute_paths

_MAX_BYTES = 2**24


def read_settings(path: Path) -> dict[str, Any]:
    """The settings that the file gives. Its relative paths start from its own folder."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise GzattnError(f"cannot read the settings file {path}: {error.strerror}") from error
    try:
        return with_absolute_paths(without_retired(_parse(content)), path.parent)
    except GzattnError as error:
        raise GzattnError(f"{path}: {error}") from error


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > _MAX_BYTES:
        raise GzattnError(f"larger than {_MAX_BYTES >> 20} MiB, so not a settings file")
    try:
        text = normalise(content.decode(encoding_of([content], "")))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise GzattnError(f"line {line} is not valid Unicode: save the file as UTF-8") from error
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise GzattnError(f"not valid TOML: {error}") from error
    given: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if isinstance(value, dict):
            raise GzattnError(f"settings go at the top level: remove the line [{key}]")
        if name in given:
            raise GzattnError(f"{name} is set twice: remove one")
        given[name] = value
    return given


def settings_text(settings: Settings) -> str:
    return tomli_w.dumps(settings.flat())
