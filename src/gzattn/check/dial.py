"""The one setting that trades quality for work."""

from typing import Any

from gzattn.masks import METHODS

_SHARES = [
    n / 10_000 for n in (4000, 2000, 1400, 1000, 700, 500, 350, 250, 180, 120, 80, 50, 30, 10, 3)
]
_COUNTS = sorted({size * 2**power for size in (1, 3) for power in range(24)})


def dial(settings: dict[str, Any], tokens: int) -> tuple[str, list[Any]]:
    """Its name and its values, from the cheapest. `settings` are those that `enable` resolved."""
    if settings.get("cluster_span") or settings.get("open_share"):
        return "open_share", _SHARES
    selects = "top_k" in METHODS[settings["method"]].settings and not settings["open_blocks"]
    # With half of the blocks, a query reads three quarters of what dense attention does.
    most = max(tokens // settings["block_size"] // 2, 1)
    return "top_k" if selects else "open_blocks", [n for n in _COUNTS if n <= most]
