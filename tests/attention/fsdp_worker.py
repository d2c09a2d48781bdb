"""Under torchrun: each process trains a sharded model on its own sequence, and one alone on all."""

import copy
import os

import torch
import torch.distributed as dist
from samples import prose
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

import gzattn


class Layer(nn.Module):
    def __init__(self, backend):
        super().__init__()
        self.qkv, self.backend = nn.Linear(16, 48), backend

    def forward(self, x, mask):
        q, k, v = self.qkv(x).unflatten(2, (3, 4, 4)).permute(2, 0, 3, 1, 4)
        return x + gzattn.attention(q, k, v, mask, backend=self.backend).transpose(1, 2).flatten(2)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(256, 16)
        self.layers = nn.ModuleList([Layer("native"), Layer("sdpa")])

    def forward(self, ids, mask):
        x = self.embedding(ids)
        for layer in self.layers:
            x = layer(x, mask)
        return x.float().square().mean()


def train(model, batches):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    for ids in batches:
        model(ids, gzattn.build_mask(ids, "lz", 4, block_size=16)).backward()
        optimizer.step()
        optimizer.zero_grad()


dist.init_process_group("gloo")
mesh = init_device_mesh("cpu", (dist.get_world_size(),))
batches = torch.tensor(list(prose(3 * mesh.size() * 70))).view(3, mesh.size(), 1, 70)
torch.manual_seed(0)
start = Model()
alone = copy.deepcopy(start)
train(alone, batches[:, :, 0])
for dtype, tolerance in ((None, 1e-4), (torch.bfloat16, 0.05)):  # which casts a layer's arguments
    sharded = copy.deepcopy(start)
    for module in (*sharded.layers, sharded):
        fully_shard(module, mesh=mesh, mp_policy=MixedPrecisionPolicy(param_dtype=dtype))
    train(sharded, batches[:, dist.get_rank()])
    for first, ours, expected in zip(
        *(m.parameters() for m in (start, sharded, alone)), strict=True
    ):
        assert (ours.full_tensor() - expected).norm() < tolerance * (expected - first).norm()
print("the same", flush=True)
dist.destroy_process_group()
# The mesh and FSDP keep gloo's threads alive, and one that outlasts Python can abort the process.
os._exit(0)
