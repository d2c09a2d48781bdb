"""Sizes past which a mask is refused at once."""

import numbers

from gzattn.errors import GzattnError

MAX_LENGTH = 2**26
MAX_CONTEXT = 2**30  # with a row after it, positions still fit into int32
MAX_BLOCK_SIZE = 4096
MAX_HEADS = 4096
MAX_LINKS = 256
MAX_EDGES = 2**27  # block pairs in one part of one sequence's pattern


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
