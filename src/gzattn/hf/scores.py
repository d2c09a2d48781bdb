"""Scoring blocks of tokens by the compression ratio of their bytes."""

import numpy as np

from gzattn.errors import warn
from gzattn.masks import MaskConfig
from gzattn.masks.scorers import score_blocks, score_span

# Ratios keep this many significant bits: enough to order any two blocks of up to 8 KB exactly, and
# few enough that float64 sums them without rounding, so no block exceeds a mean that it equals.
_RATIO_BITS = 28


def score_tokens(config: MaskConfig, spellings: dict[int, bytes], ids: np.ndarray) -> np.ndarray:
    """One score per whole block of `ids`."""
    blocks = ids[: len(ids) - len(ids) % config.block_size].reshape(-1, config.block_size).tolist()
    if not all(token in spellings for block in blocks for token in block):
        warn(
            "the input has token ids that the tokenizer lacks, and they count as no bytes: "
            "pass the model's own tokenizer to gzattn.hf.enable, after adding any tokens"
        )
    texts = [b"".join(spellings.get(token, b"") for token in block) for block in blocks]
    sizes = score_blocks(texts, config.scorer)
    if score_span(config.scorer):  # dividing would make the control prefer short tokens
        return sizes
    lengths = np.array([len(text) for text in texts])
    ratios = np.divide(sizes, lengths, out=np.zeros(len(texts)), where=lengths > 0)
    mantissas, exponents = np.frexp(ratios)
    return np.ldexp(np.round(mantissas * 2**_RATIO_BITS), exponents - _RATIO_BITS)
