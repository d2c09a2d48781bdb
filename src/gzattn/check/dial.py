"""The one setting that trades quality for work, and the search along it."""

import bisect
from collections.abc import Callable
from typing import Any

from gzattn.masks import METHODS

_SHARES = [
    n / 10_000 for n in (4000, 2000, 1400, 1000, 700, 500, 350, 250, 180, 120, 80, 50, 30, 10, 3)
]
_COUNTS = sorted({size * 2**power for size in (1, 3) for power in range(24)})


def stays_dense(settings: dict[str, Any], tokens: int) -> bool:
    return (settings.get("dense_start") or 0) >= tokens


def dial(settings: dict[str, Any], tokens: int) -> tuple[str, list[Any]]:
    """Its name and its values, from the cheapest. `settings` are those that `enable` resolved."""
    values: list[Any]
    if settings.get("cluster_span") or settings.get("open_share"):
        name, values = "open_share", _SHARES
    else:
        selects = "top_k" in METHODS[settings["method"]].settings and not settings["open_blocks"]
        # With half of the blocks, a query reads three quarters of what dense attention does.
        most = max(tokens // settings["block_size"] // 2, 1)
        name, values = "top_k" if selects else "open_blocks", [n for n in _COUNTS if n <= most]
    # Where every value gives the same, the cheapest would be advice that nothing supports.
    return name, [settings[name]] if stays_dense(settings, tokens) else values


def search(values: list[Any], meets: Callable[[Any], bool]) -> None:
    """Tries values by bisection, taking it that to read more is never worse."""
    bisect.bisect_left(values, True, key=meets)
