"""`lz` in a small Llama-style model of your own. The lines marked "lz" are all that it takes."""

import functools
import re
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import nn

import gzattn

DIM, LAYERS, LENGTH = 64, 2, 512
HEADS, KV_HEADS, LINK_HEADS = 4, 2, 2  # the last key head and its two query heads follow links
HEAD_DIM = DIM // HEADS
# A token is several bytes long, so one equal token is already a match.
LZ = {"method": "lz", "block_size": 32, "min_match": 1, "fade": LENGTH}
LZ |= {"heads": HEADS, "kv_heads": KV_HEADS, "link_heads": LINK_HEADS}


def rotary_angles(positions, link_heads):
    """[heads, positions, HEAD_DIM / 2]. Link heads get no turn, so a link may have any length."""
    speeds = 10_000 ** -(torch.arange(0, HEAD_DIM, 2) / HEAD_DIM)
    return positions[:, None] * speeds * ~link_heads[:, None, None]  # lz


def rotate(x, angles):
    (a, b), cos, sin = x.chunk(2, -1), angles.cos(), angles.sin()
    return torch.cat([a * cos - b * sin, a * sin + b * cos], -1)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention_norm, self.mlp_norm = nn.RMSNorm(DIM), nn.RMSNorm(DIM)
        self.qkv = nn.Linear(DIM, (HEADS + 2 * KV_HEADS) * HEAD_DIM, bias=False)
        self.out = nn.Linear(DIM, DIM, bias=False)
        self.up = nn.Linear(DIM, 6 * DIM, bias=False)
        self.down = nn.Linear(3 * DIM, DIM, bias=False)

    def forward(self, x, angles, attend):
        heads = self.qkv(self.attention_norm(x)).unflatten(-1, (-1, HEAD_DIM)).transpose(1, 2)
        q, k, v = heads.split([HEADS, KV_HEADS, KV_HEADS], 1)
        # The heads of a group have one role, so a key head turns as its first query head does.
        y = attend(rotate(q, angles), rotate(k, angles[:: HEADS // KV_HEADS]), v)
        x = x + self.out(y.transpose(1, 2).flatten(2))
        gate, value = self.up(self.mlp_norm(x)).chunk(2, -1)
        return x + self.down(F.silu(gate) * value)


class Llama(nn.Module):
    def __init__(self, vocabulary):
        super().__init__()
        self.tokens = nn.Embedding(vocabulary, DIM)
        self.blocks = nn.ModuleList(Block() for _ in range(LAYERS))
        self.norm, self.head = nn.RMSNorm(DIM), nn.Linear(DIM, vocabulary, bias=False)
        self.biases = nn.ModuleList(gzattn.nn.LinkBias(LINK_HEADS) for _ in range(LAYERS))  # lz
        self.votes = gzattn.nn.LinkVotes(vocabulary, DIM, inplace=True)  # lz

    def forward(self, ids, cache=None, context=None):
        """With a `cache`, `ids` follow the tokens in it. Else votes also come from `context`."""
        if cache is None:
            mask = gzattn.build_mask(ids, **LZ, context=context)  # lz: every layer shares it
            attends = [functools.partial(gzattn.attention, mask=mask)] * LAYERS  # lz
        else:
            mask = cache  # lz: it stands in for the mask of the new positions
            cache.extend(ids)  # lz
            attends = [functools.partial(cache.attention, n) for n in range(LAYERS)]  # lz
        stop = mask.lengths[0]
        angles = rotary_angles(torch.arange(stop - ids.shape[1], stop), mask.link_heads)
        x = self.tokens(ids)
        for block, attend, bias in zip(self.blocks, attends, self.biases, strict=True):
            x = block(x, angles, functools.partial(attend, link_bias=bias(mask)))  # lz
        x = self.norm(x)
        return self.votes(self.head(x), x, mask)  # lz

    @torch.no_grad()
    def generate(self, ids, count):
        """Continues each row of `ids` with its likeliest tokens."""
        cache, parts = gzattn.Cache(**LZ), [ids]  # lz
        for _ in range(count):
            parts.append(self(parts[-1], cache)[:, -1:].argmax(-1))
        return torch.cat(parts, 1)


if __name__ == "__main__":
    torch.manual_seed(0)
    # Words and signs stand in for your tokenizer.
    words = re.findall(r"\w+|\S", " ".join(topics.values()))
    numbers = {word: number for number, word in enumerate(dict.fromkeys(words))}
    text = torch.tensor([numbers[word] for word in words])
    model = Llama(len(numbers))
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
    for step in range(1, 11):
        starts = torch.randint(len(text) - LENGTH, (2,))
        ids = text[starts[:, None] + torch.arange(LENGTH + 1)]
        # Each window gets from 64 to 65,536 earlier tokens, so votes are learned at all distances.
        firsts = (starts - 2 ** torch.randint(6, 17, (2,))).clamp(min=0)
        context = [text[first:start] for first, start in zip(firsts, starts, strict=True)]
        logits = model(ids[:, :-1], context=context)
        loss = F.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        print(f"step {step}: loss {loss.item():.3f}")
    names = list(numbers)
    print("sample:", *(names[token] for token in model.generate(text[None, :100], 20)[0, 90:]))
