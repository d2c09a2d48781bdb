"""Hashed n-gram embeddings: what a small model would spend its layers on spelling out."""

import hashlib

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# Stored weights are laid out by all of these.
ORDERS = (2, 3, 4, 6)
WORDS = (1, 2)  # n-grams that reach back to the start of so many words
LONGEST = 24  # n-gram, in bytes
HISTORY = 127  # the highest column, and so the most earlier bytes that a position's rows depend on
SLOTS = len(ORDERS) + len(WORDS) + 1  # the last is the column, which tells where a line must break
WIDTH = 32  # of a row

_NEWLINE = ord("\n")
_IN_WORD = torch.tensor([n > 127 or chr(n).isalnum() or chr(n) == "_" for n in range(256)])
# Tabulation hashing, with a number for each byte at each distance. A line break counts as a space.
_NUMBERS = hashlib.shake_128(b"gzattn n-grams").digest(4 * 256 * LONGEST)
_CODES = torch.frombuffer(bytearray(_NUMBERS), dtype=torch.int32).long().view(256, LONGEST)
_CODES[_NEWLINE] = _CODES[ord(" ")]


def hashes(ids: Tensor) -> Tensor:
    """int64 [batch, length, SLOTS], for the n-grams that end with each byte of `ids`."""
    device, length = ids.device, ids.shape[1]
    padded = F.pad(ids.long(), (LONGEST, 0))
    in_word = _IN_WORD.to(device)[padded]
    begins = in_word[:, 1:] & ~in_word[:, :-1]
    # [batch, length, LONGEST], with the newest byte first
    recent, begins = (x.unfold(1, LONGEST, 1).flip(2) for x in (padded[:, 1:], begins))
    by_order = _CODES.to(device).gather(0, recent.flatten(0, 1)).view_as(recent).cumsum(2)
    words = begins[..., :-1].cumsum(2)
    lasts = [torch.full_like(recent[..., 0], order - 1) for order in ORDERS]
    lasts += [(words < count).sum(2) for count in WORDS]
    positions = torch.arange(length, device=device)
    line_starts = positions.where(ids == _NEWLINE, -HISTORY).cummax(1).values
    columns = (positions - line_starts).clamp(max=HISTORY)
    found = torch.cat([by_order.gather(2, torch.stack(lasts, 2)), columns[..., None]], 2)
    return found + torch.arange(SLOTS, device=device)  # one text in two slots gets two rows


class Ngrams(nn.Module):
    """All slots share one table. Its rows are narrow, so that it has many for its size."""

    def __init__(self, rows: int, dim: int) -> None:
        super().__init__()
        self.table = nn.Parameter(torch.zeros(rows, WIDTH))  # an unseen n-gram then says nothing
        self.out = nn.Linear(SLOTS * WIDTH, dim)
        self.sparse = False  # whether the table's gradient holds only the rows that were read

    def rows(self, ids: Tensor, own: slice) -> Tensor:
        """[batch, positions, SLOTS * WIDTH] for the positions `own` of `ids`, before `out`."""
        first = max(own.start - HISTORY, 0)
        numbers = hashes(ids[:, first : own.stop])[:, own.start - first :] % len(self.table)
        return F.embedding(numbers, self.table, sparse=self.sparse).flatten(2)
