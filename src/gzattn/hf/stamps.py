"""Telling whether tensors are still the very ones that were seen, and unchanged."""

import weakref
from collections.abc import Sequence

from torch import Tensor

from gzattn._compile import version


class Stamp:
    def __init__(self, tensors: Sequence[Tensor] = ()) -> None:
        # Python gives each object one plain weak reference, so that stands for the object.
        self._seen = list(map(weakref.ref, tensors))
        self._marks = [*map(id, self._seen), *map(_changes, tensors)]

    def fits(self, tensors: Sequence[Tensor], writes: int = 0) -> bool:
        """`writes` is how often each may have been written to since."""
        count, now = len(self._seen), Stamp(tensors)._marks
        pairs = zip(self._marks[count:], now[count:], strict=True)
        same = len(tensors) == count and now[:count] == self._marks[:count]
        return same and all(then <= changes <= then + writes for then, changes in pairs)

    def equals(self, other: "Stamp") -> bool:
        """It serves for tensors that are gone, too."""
        return self._marks == other._marks != []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy has seen nothing."""
        return Stamp, ()


def _changes(x: Tensor) -> float:
    """A tensor that was made in inference mode counts none, so its sum must do."""
    return float(x.sum()) if x.is_inference() else version(x)
