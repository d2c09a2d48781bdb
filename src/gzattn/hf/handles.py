"""A compiled graph holds only tensors, so an operator finds a Python object by its number."""

import itertools
import weakref
from typing import Any

import torch

OBJECTS: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class HasHandle:
    def register(self) -> None:
        OBJECTS[number := next(_NUMBERS)] = self
        self.handle = torch.tensor(number, device="cpu")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy gets its own."""
        vars(self).update(state)
        self.register()
