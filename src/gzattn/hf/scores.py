"""Scoring blocks of tokens by the compression ratio of their bytes."""

import uuid
from dataclasses import dataclass, field

import numpy as np

from gzattn.errors import warn
from gzattn.masks import MaskConfig
from gzattn.masks.scorers import score_blocks, score_span

# Ratios keep this many significant bits: enough to order any two blocks of up to 8 KB exactly, and
# few enough that float64 sums them without rounding, so no block exceeds a mean that it equals.
_RATIO_BITS = 28

Scores = dict[bytes, float]  # by the block's token ids, so reordering or cropping cannot stale them


@dataclass(frozen=True)
class TokenScorer:
    config: MaskConfig
    spellings: dict[int, bytes]
    identity: uuid.UUID = field(default_factory=uuid.uuid4)  # marks the scores kept in a cache

    def score(self, ids: np.ndarray, known: Scores, found: Scores) -> np.ndarray:
        """One score per whole block of `ids`. Reuses `known`, and enters every block in `found`."""
        size = self.config.block_size
        blocks = ids[: len(ids) // size * size].reshape(-1, size)
        keys = [block.tobytes() for block in blocks]
        found.update((key, known[key]) for key in keys if key in known)
        new = {key: block for key, block in zip(keys, blocks, strict=True) if key not in found}
        if new:
            scores = self._ratios([self._spell(block.tolist()) for block in new.values()])
            found.update(zip(new, scores.tolist(), strict=True))
        return np.array([found[key] for key in keys], dtype=np.float64)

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
