"""gzattn.attention in a model of your own: build one mask per batch and pass it to every layer."""

from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import nn

import gzattn

WIDTH, HEADS, LENGTH = 64, 4, 1024


class Layer(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.LayerNorm(WIDTH)
        self.qkv = nn.Linear(WIDTH, 3 * WIDTH)
        self.out = nn.Linear(WIDTH, WIDTH)

    def forward(self, x, mask):
        # Each of q, k and v is [batch, heads, length, dim].
        q, k, v = self.qkv(self.norm(x)).unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        y = gzattn.attention(q, k, v, mask)  # for F.scaled_dot_product_attention(is_causal=True)
        return x + self.out(y.transpose(1, 2).flatten(2))


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(256, WIDTH)
        self.layers = nn.ModuleList(Layer() for _ in range(2))
        self.head = nn.Linear(WIDTH, 256)

    def forward(self, ids):
        mask = gzattn.build_mask(ids, "gzip-causal", HEADS, block_size=64)
        x = self.embed(ids)
        for layer in self.layers:
            x = layer(x, mask)
        return self.head(x)


if __name__ == "__main__":
    torch.manual_seed(0)
    text = torch.tensor(list(" ".join(topics.values()).encode()))
    model = Model()
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
    for step in range(1, 11):
        starts = torch.randint(len(text) - LENGTH, (2, 1))
        ids = text[starts + torch.arange(LENGTH + 1)]
        loss = F.cross_entropy(model(ids[:, :-1]).flatten(0, 1), ids[:, 1:].flatten())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        print(f"step {step}: loss {loss.item():.3f}")
