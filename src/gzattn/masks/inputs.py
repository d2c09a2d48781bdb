"""What `build_mask` is given, checked and cut into documents."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from gzattn._compile import pytree, recorder, refuse
from gzattn.errors import GzattnError
from gzattn.masks.limits import MAX_CONTEXT, MAX_LENGTH, check_int

Data = bytes | bytearray | memoryview | Sequence[bytes] | torch.Tensor | np.ndarray
Context = Data | Sequence[torch.Tensor | np.ndarray] | None
Lengths = Sequence[int] | torch.Tensor | None
Documents = Sequence[int] | Sequence[Sequence[int] | np.ndarray] | torch.Tensor | np.ndarray | None


def check_unrecorded(name: str, *given: Any) -> None:
    """A tracer would keep the example's mask for every later input. Bytes are constants anyway."""
    if (by := recorder()) and (
        torch.compiler.is_dynamo_compiling()
        or any(isinstance(x, torch.Tensor | torch.SymInt) for x in pytree.tree_leaves(given))
    ):
        refuse(f"{name} runs in Python, which {by} cannot record: build the mask outside")


def read(
    data: Data, lengths: Lengths, documents: Documents, all_padding: bool = False
) -> tuple[list[list[np.ndarray]], int]:
    """Each row's documents without the padding, and the length with it.

    Items are uint8 if all are bytes, and else int64. `all_padding` allows lengths that are all 0.
    """
    rows = _tensor_rows(data) if isinstance(data, torch.Tensor | np.ndarray) else _byte_rows(data)
    length = max(map(len, rows), default=0)
    if length == 0:
        raise GzattnError("data is empty: a mask needs at least one byte")
    check_int("the length of data", length, 1, MAX_LENGTH)
    if lengths is not None:
        given = lengths.tolist() if isinstance(lengths, torch.Tensor) else lengths
        if np.array(given, dtype=object).shape != (len(rows),):
            raise GzattnError(f"lengths must have one entry for each of the {len(rows)} sequences")
        for row, n in zip(rows, given, strict=True):
            check_int("each of lengths", n, 0, len(row))
        rows = [row[:n] for row, n in zip(rows, given, strict=True)]
        if not (all_padding or any(given)):
            raise GzattnError("lengths are all 0: a mask needs at least one byte")
    if documents is None:
        return [[row] for row in rows], length
    ids = _document_ids(documents, rows, length)
    return [_cut(row, own[: len(row)]) for row, own in zip(rows, ids, strict=True)], length


def read_context(context: Context, batch: int) -> list[np.ndarray]:
    """The text before each row. Unlike data, it may be empty, or a list of unequal tensors."""
    parts: Any = context if isinstance(context, list | tuple) else [context]
    rows = []
    for part in parts:
        if isinstance(part, torch.Tensor | np.ndarray):
            rows += _tensor_rows(part[None] if part.ndim == 1 else part, "context")
        else:
            rows += _byte_rows([part], "context")
    if len(rows) != batch:
        raise GzattnError(f"context must have one text for each of {batch} rows, not {len(rows)}")
    check_int("the length of context", max(map(len, rows)), 0, MAX_CONTEXT)
    return rows


def _byte_rows(data: Any, name: str = "data") -> list[np.ndarray]:
    items = data if isinstance(data, list | tuple) else [data]
    for item in items:
        if not isinstance(item, bytes | bytearray | memoryview):
            remedy = ": call .encode() on text" if isinstance(item, str) else ""
            raise GzattnError(
                f"{name} must be bytes, a list of bytes or an integer tensor [batch, length], "
                f"but holds {type(item).__name__}{remedy}"
            )
    return [np.frombuffer(bytes(item), np.uint8) for item in items]


def _tensor_rows(data: torch.Tensor | np.ndarray, name: str = "data") -> list[np.ndarray]:
    if isinstance(data, torch.Tensor) and data.is_meta:
        raise GzattnError(f"{name} on the meta device has no values: build the mask from real ones")
    if isinstance(data, torch.Tensor) and not data.is_floating_point():
        data = data.cpu().numpy()
    if not isinstance(data, np.ndarray) or data.dtype.kind not in "iu" or data.ndim != 2:
        raise GzattnError(
            f"{name} must be integer [batch, length], not {data.dtype} {list(data.shape)}"
        )
    are_bytes = not data.size or (data.min() >= 0 and data.max() <= 255)
    return list(data.astype(np.uint8 if are_bytes else np.int64))


def _document_ids(documents: Documents, rows: list[np.ndarray], length: int) -> list[np.ndarray]:
    """One array for each row, as long as the row with or without its padding."""
    given: Any = documents.cpu().numpy() if isinstance(documents, torch.Tensor) else documents
    try:
        ids = [np.asarray(row) for row in (given if np.ndim(given[0]) else [given])]
    except (TypeError, IndexError, ValueError, KeyError):
        ids = []
    fits = len(ids) == len(rows) and all(
        own.shape in (row.shape, (length,)) and (own.dtype.kind in "iu" or not own.size)
        for own, row in zip(ids, rows, strict=True)
    )
    if not fits:
        raise GzattnError(
            f"documents must hold one integer for each position of data, as [{len(rows)}, {length}]"
        )
    return ids


def _cut(row: np.ndarray, ids: np.ndarray) -> list[np.ndarray]:
    starts = np.flatnonzero(ids[1:] != ids[:-1]) + 1
    names, counts = np.unique(np.concatenate([ids[:1], ids[starts]]), return_counts=True)
    if (counts > 1).any():
        raise GzattnError(
            f"document {names[counts > 1][0]} comes in several pieces: give each run of positions "
            "an id of its own, and mark padding with lengths"
        )
    return np.split(row, starts)
