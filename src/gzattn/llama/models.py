"""Finding a GGUF model, and loading it."""

import contextlib
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from gzattn import hub
from gzattn.errors import GzattnError, import_extra
from gzattn.schema import Options, setting

_USUAL = ("Q4_K_M", "Q8_0")  # quantisations, in the order of our choice
_SHARD = re.compile(r"-\d{5}-of-\d{5}(?=\.gguf$)")


@dataclass(frozen=True)
class Threads(Options):
    threads: int | None = setting(
        None, "CPU threads. By default, one for each core.", ge=1, le=16 * (os.cpu_count() or 1)
    )

    def for_llama(self) -> dict[str, int]:
        """llama-cpp-python would decode on half of the cores, whether or not they are shared."""
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 2**20
        count = self.threads or min(psutil.cpu_count(logical=False) or 1, allowed)
        return {"n_threads": count, "n_threads_batch": count}


def is_gguf(name: str) -> bool:
    """Whether it is such a file, or is named like one or like a model on the hub that has some."""
    path, named = Path(os.path.expanduser(name)), re.search(r"(?i)[.-]gguf(:[^/]*)?$", name)
    return _has_magic(path) or (bool(named) and not path.is_dir())


class Model:
    """A file, or `owner/name` or `owner/name:quantisation` on the Hugging Face hub."""

    def __init__(self, name: str) -> None:
        self._llama = import_extra("llama_cpp", "a GGUF model")
        self.name, path = name, Path(os.path.expanduser(name))
        on_hub = re.fullmatch(r"\w[^/]*/[^/]+", name) and not name.lower().endswith(".gguf")
        if not path.exists() and not (on_hub or re.fullmatch(r"\w[^/]*/[^/]+:.+", name)):
            raise GzattnError(f"{name} does not exist: name a GGUF file, or owner/name on the hub")
        self.path = path if path.exists() else _download(name)
        if not _has_magic(self.path):
            raise GzattnError(
                f"{name} is not a GGUF file: make one with llama.cpp's convert_hf_to_gguf.py"
            )
        with contextlib.redirect_stderr(io.StringIO()):  # it warns of a context that is never used
            self.vocabulary = self.load(vocab_only=True)
        about = self.vocabulary.metadata
        self.limit = int(about[f"{about['general.architecture']}.context_length"])

    def load(self, **options: Any) -> Any:
        with self.loading():
            return self._llama.Llama(str(self.path), verbose=False, **options)

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            causes = (
                "it cannot make the cache, for the reason above"
                if "llama_context" in str(error)
                else "it may be cut short, or of a kind that needs a later version"
            )
            version = self._llama.__version__
            message = f"llama-cpp-python {version} cannot load {self.name}: {causes}"
            raise GzattnError(message) from error


def _has_magic(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"GGUF"


def _download(name: str) -> Path:
    client = import_extra("huggingface_hub", "a model from the hub")
    repository, _, wanted = name.partition(":")
    try:
        try:
            files = client.list_repo_files(repository)
        except Exception:  # without a network this gives the cached files, or else the cause
            folder = Path(client.snapshot_download(repository, allow_patterns=[]))
            files = [path.relative_to(folder).as_posix() for path in folder.rglob("*")]
        shards = _choose(repository, files, wanted)
        return Path(client.snapshot_download(repository, allow_patterns=shards), shards[0])
    except GzattnError:
        raise
    except Exception as error:  # the hub and its HTTP client each have their own kinds
        raise GzattnError(hub.explain(repository, "files", error)) from error


def _choose(repository: str, files: list[str], wanted: str) -> list[str]:
    """The files of one model, in order."""
    models: dict[str, list[str]] = {}
    for file in sorted(files):
        if file.endswith(".gguf") and "mmproj" not in file:  # that is an encoder of images
            models.setdefault(_SHARD.sub("", file), []).append(file)
    if not models:
        raise GzattnError(f"{repository} has no GGUF file: look for {repository}-GGUF on the hub")
    for word in [wanted] if wanted else [*_USUAL, ""]:
        pattern = re.compile(rf"(^|[-_./]){re.escape(word)}(\.gguf)?$" if word else "", re.I)
        if len(found := list(filter(pattern.search, models))) == 1:
            return models[found[0]]
    raise GzattnError(f"name one file of {repository} after a colon: {', '.join(models)}")
