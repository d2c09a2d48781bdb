"""Building a Mask from bytes, or from scores that the caller already has."""

import functools
from collections.abc import Sequence

import numpy as np
import torch

from gzattn._compile import eager
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH, check_int
from gzattn.masks.mask import Mask
from gzattn.masks.patterns import head_roles, local_window, role_edges
from gzattn.masks.scorers import Scorer, score_text

Data = bytes | bytearray | memoryview | Sequence[bytes] | torch.Tensor | np.ndarray
Lengths = Sequence[int] | torch.Tensor | None
_Rows = list[tuple[np.ndarray, np.ndarray]]  # per group of heads: list lengths, and key blocks

_NO_SCORES = np.empty(0)
_MOST_REMEMBERED_BLOCKS = 512  # a dense pattern of this size takes half a megabyte


def build_mask(
    data: Data,
    method: str = MaskConfig.method,
    heads: int = 12,
    *,
    block_size: int = MaskConfig.block_size,
    window: int = MaskConfig.window,
    scorer: str | Scorer = MaskConfig.scorer,
    top_k: int = MaskConfig.top_k,
    sinks: int = MaskConfig.sinks,
    split_heads: bool = MaskConfig.split_heads,
    seed: int = MaskConfig.seed,
    lengths: Lengths = None,
) -> Mask:
    """One pattern per sequence of `data`: bytes, a list of bytes, or integers [batch, length].

    Sequences of unequal length count as padded on the right; for a tensor, give their `lengths`.
    """
    config = MaskConfig(method, block_size, window, scorer, top_k, sinks, split_heads, seed)
    return mask_from_data(data, config, heads, lengths)


@eager
def mask_from_data(data: Data, config: MaskConfig, heads: int, lengths: Lengths = None) -> Mask:
    texts = _texts(data)
    length = max(map(len, texts), default=0)
    if length == 0:
        raise GzattnError("data is empty: a mask needs at least one byte")
    check_int("the length of data", length, 1, MAX_LENGTH)
    if lengths is not None:
        given = lengths.tolist() if isinstance(lengths, torch.Tensor) else lengths
        if np.array(given, dtype=object).shape != (len(texts),):
            raise GzattnError(f"lengths must have one entry for each of the {len(texts)} sequences")
        for text, n in zip(texts, given, strict=True):
            check_int("each of lengths", n, 0, len(text))
        texts = [text[:n] for text, n in zip(texts, given, strict=True)]
        if not any(texts):
            raise GzattnError("lengths are all 0: a mask needs at least one byte")
    scores = [
        _NO_SCORES
        if _is_fixed(config, len(text))
        else score_text(text, config.block_size, config.scorer)
        for text in texts
    ]
    return mask_from_scores(scores, [len(text) for text in texts], config, heads, length)


def mask_from_scores(
    scores: Sequence[np.ndarray],
    lengths: Sequence[int],
    config: MaskConfig,
    heads: int,
    length: int | None = None,
) -> Mask:
    """`scores[b]` has one entry per whole block of sequence b; unscored methods ignore it."""
    check_int("heads", heads, 1, MAX_HEADS)
    length = max(lengths) if length is None else length
    blocks = -(-length // config.block_size)
    roles = head_roles(config, heads)
    groups = tuple(dict.fromkeys(roles))
    rows = []
    for sequence_scores, n in zip(scores, lengths, strict=True):
        used = -(-n // config.block_size)
        if _is_fixed(config, n) and blocks <= _MOST_REMEMBERED_BLOCKS:
            shape = (config.method, config.window, config.sinks, config.seed)
            rows += _fixed_rows(*shape, groups, used, blocks)
        else:
            rows += _rows(sequence_scores, config, groups, used, blocks)
    return Mask(rows, [groups.index(role) for role in roles], lengths, length, config.block_size)


def _is_fixed(config: MaskConfig, length: int) -> bool:
    """Whether no score can change the pattern: the method reads none, or its window spans all."""
    spanned = length <= (local_window(config) + 1) * config.block_size
    return spanned or not config.scored


@functools.lru_cache(maxsize=32)
def _fixed_rows(
    method: str, window: int, sinks: int, seed: int, groups: tuple[str, ...], used: int, blocks: int
) -> _Rows:
    """Remembered: for a short input, building the lists would take as long as attention."""
    config = MaskConfig(method, window=window, sinks=sinks, seed=seed)
    return _rows(_NO_SCORES, config, groups, used, blocks)


def _rows(
    scores: np.ndarray, config: MaskConfig, groups: tuple[str, ...], used: int, blocks: int
) -> _Rows:
    edges = role_edges(scores, used, config)
    return [_key_lists(edges[role], used, blocks) for role in groups]


def _key_lists(edges: list[np.ndarray], used: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The union of edges among the first `used` blocks; padding blocks list only themselves."""
    merged = np.concatenate(edges)
    merged.sort(kind="stable")  # the parts are nearly sorted, which this kind exploits
    first = np.ones(len(merged), dtype=bool)
    first[1:] = merged[1:] != merged[:-1]
    queries, keys = np.divmod(merged[first], max(used, 1))
    counts = np.bincount(queries, minlength=blocks)
    counts[used:] = 1
    return counts, np.concatenate([keys, np.arange(used, blocks)], dtype=np.int32)


def _texts(data: Data) -> list[bytes]:
    if isinstance(data, torch.Tensor | np.ndarray):
        return _tensor_rows(data)
    items = data if isinstance(data, list | tuple) else [data]
    texts = []
    for item in items:
        if not isinstance(item, bytes | bytearray | memoryview):
            remedy = ": call .encode() on text" if isinstance(item, str) else ""
            raise GzattnError(
                "data must be bytes, a list of bytes or an integer tensor [batch, length], "
                f"but holds {type(item).__name__}{remedy}"
            )
        texts.append(bytes(item))
    return texts


def _tensor_rows(data: torch.Tensor | np.ndarray) -> list[bytes]:
    if isinstance(data, torch.Tensor) and not data.is_floating_point():
        data = data.cpu().numpy()
    if not isinstance(data, np.ndarray) or data.dtype.kind not in "iu" or data.ndim != 2:
        raise GzattnError(
            f"a data tensor must be integer [batch, length], not {data.dtype} {list(data.shape)}"
        )
    if data.size and (data.min() < 0 or data.max() > 255):
        raise GzattnError(
            f"data must hold bytes, 0 to 255, but ranges from {data.min()} to {data.max()}: "
            "for a tokenizer's ids use gzattn.hf.enable"
        )
    return [row.tobytes() for row in data.astype(np.uint8)]
