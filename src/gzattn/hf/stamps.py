"""Telling whether tensors are still the very ones that were seen, and unchanged."""

import weakref
from collections.abc import Sequence

from torch import Tensor

from gzattn._compile import version


class Stamp:
    def __init__(self, tensors: Sequence[Tensor] = ()) -> None:
        self._seen = [(weakref.ref(x), _changes(x)) for x in tensors]

    def fits(self, tensors: Sequence[Tensor], writes: int = 0) -> bool:
        """`writes` is how often each may have been written to since."""
        return len(self._seen) == len(tensors) and all(
            x is seen() and count <= _changes(x) <= count + writes
            for x, (seen, count) in zip(tensors, self._seen, strict=True)
        )

    def equals(self, other: "Stamp") -> bool:
        """Also for tensors that are gone: Python gives each object one plain weak reference."""
        return len(self._seen) == len(other._seen) > 0 and all(
            own[0] is their[0] and own[1] == their[1]
            for own, their in zip(self._seen, other._seen, strict=True)
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy has seen nothing."""
        return Stamp, ()


def _changes(x: Tensor) -> float:
    """A tensor that was made in inference mode counts none, so its sum must do."""
    return float(x.sum()) if x.is_inference() else version(x)
