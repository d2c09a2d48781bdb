"""The one exception and the one warning category that gzattn uses for a user's mistakes."""

import importlib
import warnings
from types import ModuleType

# The extras pin the versions that work, so an error names the extra beside the package.
_EXTRAS = {
    "transformers": "hf",
    "llama_cpp": "llama",
    "uvicorn": "llama",
    "huggingface_hub": "llama",
    "pyarrow": "parquet",
    "brotli": "scorers",
    "zstandard": "scorers",
    "pyppmd": "studies",
    "tensorboard": "tensorboard",
    "triton": "triton",
}


class GzattnError(ValueError):
    """Bad input or settings. The message is one line that names the cause and the remedy."""


class GzattnWarning(UserWarning):
    """The call goes on, but slower than it could or with a result that deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, GzattnWarning, stacklevel=2)


def check_format(path: object, version: int, known: int) -> None:
    if version > known:
        raise GzattnError(
            f"{path} has format {version}, newer than this gzattn's {known}: upgrade gzattn"
        )


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which package to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        extra, package = _EXTRAS[package], package.replace("llama_cpp", "llama-cpp-python[server]")
        raise GzattnError(
            f'{purpose} needs {package}: run `pip install ".[{extra}]"` in gzattn\'s '
            f"clone, or `pip install {package}`"
        ) from error
