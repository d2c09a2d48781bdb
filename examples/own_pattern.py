"""A pattern of your own: each block sees itself and the blocks 1, 2, 4, 8, ... before it."""

import torch
import torch.nn.functional as F

import gzattn

batch, heads, length, dim, block_size = 1, 2, 1000, 32, 64

index = torch.arange(-(-length // block_size))
distance = index[:, None] - index  # query block minus key block
pattern = (distance >= 0) & (distance & (distance - 1) == 0)  # zero or a power of two
mask = gzattn.Mask.from_blocks(pattern.expand(batch, heads, -1, -1), length, block_size)
print(mask)

q, k, v = torch.randn(3, batch, heads, length, dim)
out = gzattn.attention(q, k, v, mask)

# PyTorch gives the same result from a mask of length x length, without skipping any work.
block = torch.arange(length) // block_size
expected = F.scaled_dot_product_attention(q, k, v, attn_mask=pattern[block][:, block].tril())
print(f"largest difference from SDPA: {(out - expected).abs().max():.1e}")
