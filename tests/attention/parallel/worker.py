"""Many checks in one launch of torchrun, which is slow to start. Usage: worker.py TEXT FOLDER

Each rank writes what it saw to FOLDER/rank-N.json. With two ranks, the last job fails on one.
"""

import atexit
import dataclasses
import gc
import json
import sys
import traceback
from pathlib import Path
from unittest import mock

import accuracy
import torch
import torch.distributed as dist
from attention.parallel.cases import LENGTH, MASKED, masks, random_sizes, seen, slices
from lm.training.ranks_worker import failure, lasting_threads
from lm.training.support import SMALL, flags
from torch.utils.checkpoint import checkpoint

import gzattn
from gzattn import cli
from gzattn.lm import training
from gzattn.lm.data import open_corpus
from gzattn.lm.training.evaluation import score
from gzattn.lm.training.trainer import Trainer
from gzattn.lm.training.world import join

LZ = {"method": "lz", "seq_len": 99, "layers": 2, "steps": 4, "batch_size": 3, "min_match": 2}
RUNS = {  # for four ranks
    "two-by-two": LZ | {"context_parallel": 2, "micro_batch": 1, "checkpoint_activations": True},
    "learned": {"context_parallel": 4, "positions": "learned", "steps": 4, "batch_size": 1},
    "packed": LZ | {"context_parallel": 4, "separate_documents": True},
}


def data(name, text):
    """The packed run has short documents, and validates on fewer bytes than there are ranks."""
    documents = text.parent / "documents"
    given = {"data": documents, "validation": text.parent / "short.txt"}
    return given if name == "packed" else {"data": text}


def inputs(kv_heads, dtype, value_dim=16):
    generator = torch.Generator().manual_seed(0)
    shapes = [(8, 16), (kv_heads, 16), (kv_heads, value_dim), (8, value_dim)]
    return [
        torch.randn(3, LENGTH, heads, dim, generator=generator).to(dtype).transpose(1, 2)
        for heads, dim in shapes
    ]


def joined(results):
    parts = [None] * dist.get_world_size()
    dist.all_gather_object(parts, results)
    return [torch.cat(x, 2) for x in zip(*parts, strict=True)]


def check_method(method):
    """Outputs, gradients and the bytes that arrive. Each rank judges one of the masks."""
    rank, ranks, found = dist.get_rank(), dist.get_world_size(), []
    for number, mask in enumerate(masks(method)):
        kv_heads, turn = [2, 8, 4, 1][number], number + MASKED.index(method)
        dtype, backend = [
            (torch.float32, "native"),
            (torch.float64, "sdpa"),
            (torch.bfloat16, "native"),
        ][turn % 3]
        even = [len(x) for x in torch.arange(LENGTH).chunk(ranks)]
        own = slices(random_sizes(ranks, turn) if turn % 2 else even)[rank]
        tensors = inputs(kv_heads, dtype, value_dim=24)
        with mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as calls:
            shards = [x[:, :, own] for x in tensors]
            results = accuracy.run(shards, mask, backend=backend, group=dist.group.WORLD)
        forward, backward = (call.args for call in calls.call_args_list)
        found.append((number, mask, own, tensors, joined(results), forward[0], backward[1]))
    for number, mask, own, tensors, results, arrived, returned in found:
        k = tensors[1]
        wanted = seen(mask, k.shape[1], own).sum() * (16 + 24) * k.itemsize
        assert arrived.nbytes == returned.nbytes == wanted
        if number % ranks == rank and k.dtype == torch.float64:
            alone = accuracy.run(tensors, mask, backend="reference")
            torch.testing.assert_close(results, alone, rtol=1e-11, atol=1e-12)
        elif number % ranks == rank:
            accuracy.check(results, tensors, mask)


def check_options():
    """A single position, the log-sum-exp, a scale, autocast, recomputing, and compiling."""
    ranks, mask = dist.get_world_size(), [*masks("lz")][1]
    own = slices([*[1] * (ranks - 1), LENGTH - ranks + 1][::-1])[dist.get_rank()]

    def results(q, k, v, **options):
        with torch.autocast("cpu", torch.float16):
            out, lse = gzattn.attention(q, k, v, mask, 0.3, return_lse=True, **options)
        assert out.dtype == torch.float16
        return torch.cat([out, lse[..., None].clamp(min=-99)], 3)

    whole = [x.requires_grad_() for x in inputs(4, torch.float32)[:3]]
    shards = [x.detach()[:, :, own].requires_grad_() for x in whole]
    # The compiler never lets go of a group, and the launch of four checks that all are freed.
    compiled = torch.compile(results, backend="eager") if ranks == 2 else results
    with torch.inference_mode():  # the plan is made here, and then serves a backward pass
        first = compiled(*shards, group=dist.group.WORLD)
    ours = checkpoint(results, *shards, group=dist.group.WORLD, use_reentrant=False)
    grads, alone = torch.autograd.grad(ours.sum(), shards), results(*whole)
    assert torch.equal(first, ours)
    expected = [alone, *torch.autograd.grad(alone.sum(), whole)]
    for x, wanted in zip([ours, *grads], expected, strict=True):
        rounding = 2 * torch.finfo(torch.float16).eps * wanted.abs().max().item()
        torch.testing.assert_close(x, wanted[:, :, own], rtol=0, atol=rounding)


def check_link_bias():
    """Each rank passes the rows of its own queries."""
    mask = [*masks("lz in 21 tokens")][2]
    own = slices(random_sizes(dist.get_world_size(), 0))[dist.get_rank()]
    *tensors, grad = inputs(4, torch.float64)
    tensors.append(inputs(2, torch.float64, mask.to_links().shape[2])[2])

    def results(positions, dtype, **options):
        q, k, v, bias = leaves = [x[:, :, positions].to(dtype).requires_grad_() for x in tensors]
        out = gzattn.attention(q, k, v, mask, link_bias=bias, **options)
        return [out, *torch.autograd.grad(out, leaves, grad[:, :, positions].to(dtype))]

    kinds = {"sdpa": torch.float64, "native": torch.float32}
    found = [results(own, kinds[name], backend=name, group=dist.group.WORLD) for name in kinds]
    for backend, ours in zip(kinds, found, strict=True):
        alone = results(slice(None), kinds[backend], backend=backend)
        torch.testing.assert_close(ours, [x[:, :, own] for x in alone])


def check_layers():
    """Only the first layer asks the other ranks, and other shards are then refused."""
    rank, ranks, group = dist.get_rank(), dist.get_world_size(), dist.group.WORLD
    mask = gzattn.build_mask(bytes(8 * ranks), "local", 2, block_size=4)
    x = torch.ones(1, 2, 8, 16)
    with mock.patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as calls:
        for _ in range(3):
            gzattn.attention(x, x, x, mask, group=group)
        x = torch.ones(1, 2, 7 + 2 * (rank % 2), 16)
        assert "build the mask again" in failure(
            lambda: gzattn.attention(x, x, x, mask, group=group)
        )
    assert calls.call_count == 1


def refusals():
    """What each rank is told when the last one alone makes a mistake."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    mask, other, *_ = masks("lz")
    q, k, v = (x.chunk(ranks, 2)[rank] for x in inputs(4, torch.float32)[:3])
    mistakes = {
        "summaries": {"summaries": True},
        "open_blocks": {"open_blocks": 2},
        "clusters": {"cluster_span": 32, "open_share": 0.1},
        "another mask": {"mask": other},
        "no mask": {"mask": None},
        "short": {"q": q[:, :, 1:], "k": k[:, :, 1:], "v": v[:, :, 1:]},
        "empty": {"q": q[:, :, :0], "k": k[:, :, :0], "v": v[:, :, :0]},
        "fewer queries": {"q": q[:, :, 1:]},
        "heads": {"k": k[:, :2], "v": v[:, :2]},
        "dtype": {"q": q.half(), "k": k.half(), "v": v.half()},
        "gradient": {"k": k.clone().requires_grad_()},
        "scale": {"scale": 2.0},
        "whole bias": {"link_bias": mask.to_links()[:, None].float()},
    }
    right = {"q": q, "k": k, "v": v, "mask": mask, "group": dist.group.WORLD}
    told = {}
    for name, wrong in mistakes.items():
        given = right | wrong if rank == ranks - 1 else right
        told[name] = failure(lambda given=given: gzattn.attention(**given))
    mapped = torch.vmap(lambda q: gzattn.attention(**right | {"q": q}))
    told["vmap"] = failure(lambda: mapped(q[None]))
    return told | {"flex": failure(lambda: gzattn.attention(**right, backend="flex"))}


def outcome(check, *arguments):
    try:
        return check(*arguments) or "right"
    except AssertionError:
        return traceback.format_exc()


def train_on_four(text, folder, found):
    def train(name, **given):
        return training.train(folder / name, **SMALL | data(name, text) | given)

    for name, given in RUNS.items():
        train(name, **given)
    noisy = RUNS["two-by-two"] | {"dropout": 0.1}
    train("whole", **noisy)
    train("halves", **noisy, stop_at=2)
    training.train(folder / "halves", resume=True, device="cpu")
    train("moved", **RUNS["two-by-two"], stop_at=2)
    model, corpus = gzattn.load(folder / "packed"), open_corpus([str(text)])
    scored = score(model, corpus, world=join("cpu").split(2), chunks=90, precision="fp32")
    found["score"] = dataclasses.asdict(scored)
    found["three"] = failure(lambda: train("refused", context_parallel=3))
    found["batch"] = failure(lambda: train("refused", context_parallel=2, batch_size=1))
    found["window"] = failure(lambda: train("refused", context_parallel=4, seq_len=3))


def train_on_two(text, folder):
    def command(name):
        cli.main(["train", str(text), *flags(**LZ, context_parallel=2, out=folder / name)])

    def step(self, number, batches, real=Trainer.step):
        if number == 2 and dist.get_rank() == 1:
            raise RuntimeError("only this rank fails")
        return real(self, number, batches)

    command("command")
    with mock.patch.object(Trainer, "step", step):
        command("failed")


def main(text, folder):
    found = {}
    gc.disable()  # so that no chance collection frees what a run leaves behind

    def report():
        (folder / f"rank-{world.rank}.json").write_text(json.dumps(found))

    @atexit.register  # before gzattn's own hook, so that it runs after it
    def report_threads():
        if world.size == 4:
            found["threads at exit"] = lasting_threads()
            report()

    world = join("cpu")
    found |= {method: outcome(check_method, method) for method in MASKED}
    found |= {"options": outcome(check_options), "link_bias": outcome(check_link_bias)}
    found["layers"] = outcome(check_layers)
    found["refusals"] = refusals()
    report()
    if world.size == 4:
        train_on_four(text, folder, found)
    else:
        train_on_two(text, folder)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
