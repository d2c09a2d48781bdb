"""The library that holds the ggml back end, and loading it into llama-cpp-python."""

import ctypes
import functools
from dataclasses import dataclass
from pathlib import Path

from gzattn import _native
from gzattn.auto import AUTO_MASK, AUTO_SETTINGS, LEAST_SHARE
from gzattn.errors import GzattnError, import_extra
from gzattn.schema import MAX_INT, Options, setting

BLOCK_SIZE, SPAN, WINDOW = AUTO_MASK["block_size"], AUTO_SETTINGS["cluster_span"], 1


@dataclass(frozen=True)
class Settings(Options):
    open_share: float = setting(
        AUTO_SETTINGS["open_share"],
        "Open each cluster above this share of a query's weight. Smaller reads more.",
        gt=0,
        lt=1,
    )
    dense_start: int = setting(
        AUTO_SETTINGS["dense_start"],
        "First positions whose attention is exactly dense; 0 for none.",
        ge=0,
        le=MAX_INT,
    )

    def words(self) -> str:
        """As the library reads them. A share in hexadecimal is exact."""
        share = max(self.open_share, LEAST_SHARE).hex()
        return f"{BLOCK_SIZE} {SPAN} {WINDOW} {self.dense_start} {share}"


def library_path() -> Path:
    if _native.MISSING:
        raise GzattnError(_native.MISSING)
    return Path(_native.kernel.__file__).with_name("libgzattn-ggml.so")


@functools.cache
def library() -> ctypes.CDLL:
    loaded = ctypes.CDLL(str(library_path()))
    loaded.gzattn_switch.argtypes = [ctypes.c_void_p, ctypes.c_char_p]
    loaded.gzattn_switch.restype = ctypes.c_char_p
    return loaded


def enable(
    *, open_share: float = Settings.open_share, dense_start: int = Settings.dense_start
) -> None:
    """Give gzattn's attention to the llama-cpp-python models that are loaded from now on.

    Load them with `flash_attn=True`. A smaller `open_share` reads more keys, and attention is
    dense for the first `dense_start` positions of a sequence.
    """
    _switch(Settings(open_share, dense_start).words().encode())


def disable() -> None:
    """Give stock attention to the models that are loaded from now on."""
    _switch(None)


def _switch(words: bytes | None) -> None:
    # The package holds several copies of ggml, and this handle leads to the one in use.
    handle = import_extra("llama_cpp.llama_cpp", "gzattn.llama")._lib._handle
    if refusal := library().gzattn_switch(handle, words):
        raise GzattnError(refusal.decode())
