"""`lz` in a token-level GPT of your own. The lines marked "lz" are all that it takes."""

import functools
import re
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import nn

import gzattn

WIDTH, HEADS, LENGTH = 64, 4, 512
# A token is several bytes long, so one equal token is already a match.
LZ = {"method": "lz", "heads": HEADS, "block_size": 32, "min_match": 1}


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 3 * WIDTH))
        self.out = nn.Linear(WIDTH, WIDTH)
        self.mlp = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 4 * WIDTH), nn.GELU(), nn.Linear(4 * WIDTH, WIDTH)
        )

    def forward(self, x, attend):
        q, k, v = self.qkv(x).unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        y = attend(q, k, v)  # for SDPA with is_causal=True
        x = x + self.out(y.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class GPT(nn.Module):
    def __init__(self, vocabulary):
        super().__init__()
        self.tokens, self.positions = nn.Embedding(vocabulary, WIDTH), nn.Embedding(LENGTH, WIDTH)
        self.blocks = nn.ModuleList(Block() for _ in range(2))
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, vocabulary))

    def forward(self, ids, cache=None):
        """With a `cache`, `ids` are only the tokens that follow those in it."""
        if cache is None:
            mask = gzattn.build_mask(ids, **LZ)  # lz: every layer shares the mask
            attends = [functools.partial(gzattn.attention, mask=mask)] * len(self.blocks)  # lz
        else:
            cache.extend(ids)  # lz
            attends = [functools.partial(cache.attention, n) for n in range(len(self.blocks))]  # lz
        stop = ids.shape[1] if cache is None else cache.lengths[0]
        x = self.tokens(ids) + self.positions.weight[stop - ids.shape[1] : stop]
        for block, attend in zip(self.blocks, attends, strict=True):
            x = block(x, attend)
        return self.head(x)

    @torch.no_grad()
    def generate(self, ids, count):
        """Continues each row of `ids` with its likeliest tokens."""
        cache, parts = gzattn.Cache(**LZ), [ids]  # lz
        for _ in range(count):
            parts.append(self(parts[-1], cache)[:, -1:].argmax(-1))
        return torch.cat(parts, 1)


if __name__ == "__main__":
    torch.manual_seed(0)
    # Words and signs stand in for your tokenizer. The ids may be of any size.
    words = re.findall(r"\w+|\S", " ".join(topics.values()))
    numbers = {word: number for number, word in enumerate(dict.fromkeys(words))}
    text = torch.tensor([numbers[word] for word in words])
    model = GPT(len(numbers))
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
    for step in range(1, 11):
        starts = torch.randint(len(text) - LENGTH, (2, 1))
        ids = text[starts + torch.arange(LENGTH + 1)]
        loss = F.cross_entropy(model(ids[:, :-1]).flatten(0, 1), ids[:, 1:].flatten())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        print(f"step {step}: loss {loss.item():.3f}")
    names = list(numbers)
    print("sample:", *(names[token] for token in model.generate(text[None, :100], 20)[0, 90:]))
