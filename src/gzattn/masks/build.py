"""Building a Mask from bytes, or from scores that the caller already has."""

import functools
from collections.abc import Sequence

import numpy as np
import torch

from gzattn._compile import eager
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.edges import NO_EDGES, key_lists
from gzattn.masks.layout import Layout, Lists
from gzattn.masks.limits import MAX_HEADS, MAX_LENGTH, check_int
from gzattn.masks.mask import Mask
from gzattn.masks.methods.base import Role
from gzattn.masks.scorers import Scorer, score_text

Data = bytes | bytearray | memoryview | Sequence[bytes] | torch.Tensor | np.ndarray
Lengths = Sequence[int] | torch.Tensor | None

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
    seed: int = MaskConfig.mask_seed,
    lengths: Lengths = None,
) -> Mask:
    """One pattern per sequence of `data`: bytes, a list of bytes, or integers [batch, length].

    Sequences of unequal length count as padded on the right; for a tensor, give their `lengths`.
    """
    config = MaskConfig(**MaskConfig.among(locals()), mask_seed=seed)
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
        score_text(text, config.block_size, config.scorer) if _reads(config, len(text)) else None
        for text in texts
    ]
    return mask_from_scores(scores, [len(text) for text in texts], config, heads, length)


def mask_from_scores(
    scores: Sequence[np.ndarray | None],
    lengths: Sequence[int],
    config: MaskConfig,
    heads: int,
    length: int | None = None,
) -> Mask:
    """`scores[b]` has one entry per whole block of sequence b; unscored methods ignore it."""
    check_int("heads", heads, 1, MAX_HEADS)
    length = max(lengths) if length is None else length
    blocks = -(-length // config.block_size)
    roles = config.start().roles(heads)
    groups = tuple(dict.fromkeys(roles))
    lists = []
    for sequence_scores, n in zip(scores, lengths, strict=True):
        used = -(-n // config.block_size)
        if _reads(config, n):
            lists += _lists(config, groups, used, blocks, sequence_scores)
        elif blocks <= _MOST_REMEMBERED_BLOCKS and not callable(config.scorer):
            lists += _remembered_lists(config, groups, used, blocks)
        else:
            lists += _lists(config, groups, used, blocks)
    head_group = [groups.index(role) for role in roles]
    return Mask(Layout.of(lists, head_group, lengths, length, config.block_size))


def _reads(config: MaskConfig, length: int) -> bool:
    """Whether a score can change the pattern: the method takes them, and its window has an end."""
    return config.scored and length > (config.start().window + 1) * config.block_size


def _lists(
    config: MaskConfig,
    groups: tuple[Role, ...],
    used: int,
    blocks: int,
    scores: np.ndarray | None = None,
) -> list[Lists]:
    """For each group of heads. Blocks past the first `used` are padding and list themselves."""
    method = config.start()
    if not config.scored:
        scores = np.zeros(used)
    far = NO_EDGES if scores is None else method.edges(scores, used)
    padding = np.arange(used, blocks, dtype=np.int32)
    return [
        (np.concatenate([counts, np.ones_like(padding)]), np.concatenate([keys, padding]))
        for counts, keys in (key_lists(method.all_edges(role, far, used), used) for role in groups)
    ]


# For a short input, building the lists would take as long as attention.
_remembered_lists = functools.lru_cache(maxsize=32)(_lists)


def streamed_mask(scores: Sequence[float], length: int, config: MaskConfig, heads: int) -> Mask:
    """One sequence's mask, row by row, as decoding sees it. It has one score per whole block."""
    method = config.start()
    roles = method.roles(heads)
    rows = {role: [method.attended(role)] for role in roles}
    for score in scores[: (length - 1) // config.block_size]:
        method.advance(score)
        for role, own in rows.items():
            own.append(method.attended(role))
    lists = [(np.array(list(map(len, own))), np.concatenate(own)) for own in rows.values()]
    head_group = [list(rows).index(role) for role in roles]
    return Mask(Layout.of(lists, head_group, [length], length, config.block_size))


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
