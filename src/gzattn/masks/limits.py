"""Sizes past which a mask is refused at once, or draws a warning."""

import functools
import numbers

from gzattn.errors import GzattnError, warn

MAX_LENGTH = 2**26
MAX_CONTEXT = 2**30  # with a row after it, positions still fit into int32
MAX_BLOCK_SIZE = 4096
MAX_HEADS = 4096
MAX_LINKS = 256
MAX_EDGES = 2**27  # block pairs in one part of one sequence's pattern

FAST_BLOCK_SIZE = 16  # from here on, the CPU kernel beat dense attention even with all blocks
_LONG = 2048  # for a shorter input, the loss is too small to mention
_VISIT = 60  # a pair of blocks costs so many dense scores, and half of one for each of its own


def check_int(name: str, value: object, low: int, high: int) -> None:
    if type(value) is int and low <= value <= high:  # asking an abstract class takes far longer
        return
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise GzattnError(f"{name} must be an integer, not {value!r}")
    if not low <= int(value) <= high:
        raise GzattnError(f"{name} must be between {low:,} and {high:,}, not {value}")


def check_edges(count: int) -> None:
    if count > MAX_EDGES:
        raise GzattnError(
            f"this mask would list {count:,} block pairs and the limit is {MAX_EDGES:,}: "
            "use larger blocks, a shorter input, or gzip-topk with a small top_k and window"
        )


def may_pass_edges(count: int, length: int, block_size: int) -> bool:
    """Whether any pattern could list too many pairs for the last `count` of so many positions."""
    return (count // block_size + 2) * (length // block_size + 1) > MAX_EDGES


def check_speed(visits: float, length: int, block_size: int) -> None:
    """For small blocks, of which a head visits so many pairs in a sequence of this length."""
    if length >= _LONG and visits * (_VISIT + block_size**2 / 2) > length**2 / 2:
        _warn_once(block_size)


@functools.cache
def _warn_once(block_size: int) -> None:
    warn(
        f"with block_size={block_size}, this mask makes attention slower than dense attention: use "
        f"blocks of {FAST_BLOCK_SIZE} or more, and window_tokens for a window of an exact length"
    )
