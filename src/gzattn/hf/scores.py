"""Scoring blocks of tokens by the compression ratio of their bytes."""

from dataclasses import dataclass

import numpy as np

from gzattn.errors import warn
from gzattn.masks import MaskConfig
from gzattn.masks.scorers import score_blocks, score_span

# Ratios keep this many significant bits: enough to order any two blocks of up to 8 KB exactly, and
# few enough that float64 sums them without rounding, so no block exceeds a mean that it equals.
_RATIO_BITS = 28


@dataclass(frozen=True)
class TokenScorer:
    config: MaskConfig
    spellings: dict[int, bytes]

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        """One score per whole block of `ids`."""
        size = self.config.block_size
        blocks = ids[: len(ids) // size * size].reshape(-1, size)
        return self._ratios(list(map(self._spell, blocks.tolist())))

    def _spell(self, ids: list[int]) -> bytes:
        if not all(token in self.spellings for token in ids):
            warn(
                "the input has token ids that the tokenizer lacks, and they count as no bytes: "
                "pass the model's own tokenizer to gzattn.hf.enable, after adding any tokens"
            )
        return b"".join(self.spellings.get(token, b"") for token in ids)

    def _ratios(self, texts: list[bytes]) -> np.ndarray:
        sizes = score_blocks(texts, self.config.scorer)
        if score_span(self.config.scorer):  # dividing would make the control prefer short tokens
            return sizes
        lengths = np.array([len(text) for text in texts])
        ratios = np.divide(sizes, lengths, out=np.zeros(len(texts)), where=lengths > 0)
        mantissas, exponents = np.frexp(ratios)
        return np.ldexp(np.round(mantissas * 2**_RATIO_BITS), exponents - _RATIO_BITS)
