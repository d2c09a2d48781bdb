"""Attention under `auto` on the queries, keys and values that a real model makes of a book.

    python benchmarks/real_keys.py MODEL BOOK TOKENS [--layers 3 10 17 24] [--longest 1048576]

It prints one JSON object for each task, with the seconds of one layer in fp32. `training` is the
forward and backward pass on the first 8,192 tokens. Past TOKENS, the keys are those of the book
again, with their rotary positions moved back. `ranking` has next to no cluster open.
"""

import functools
import json
import os
from pathlib import Path
from typing import Annotated

import cyclopts
import torch
import torch.nn.functional as F
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer
from transformers.models.llama.modeling_llama import rotate_half

import gzattn
from gzattn.attention import native, work
from gzattn.attention.clusters.pages import Pages
from gzattn.attention.clusters.settings import Clustering
from gzattn.lab.bench.timing import race

STEPS, TRAINED, BATCH = 8, 8192, 256
dense = functools.partial(F.scaled_dot_product_attention, enable_gqa=True, scale=1.0)


def auto(q, k, v):
    return gzattn.Cache("auto", heads=q.shape[1]).attention(0, q, k, v, scale=1.0)


def as_avx2(call):
    def run():
        os.environ["GZATTN_ISA"] = "avx2"
        call()
        del os.environ["GZATTN_ISA"]

    return run


def report(task, calls, divisor, rounds=3, **figures):
    seconds = {name: x / divisor for name, x in race(calls, rounds, torch.device("cpu")).items()}
    print(json.dumps({"task": task, **figures, **seconds}), flush=True)


@torch.no_grad()
def record(name, book, tokens, layers):
    """The scaled queries, keys and values of these layers, and the model's rotary frequencies."""
    found = []

    def attend(module, q, k, v, mask, scaling, **_):
        inputs = [x.float().contiguous() for x in (q, k, v)]
        inputs[0] = inputs[0] * scaling
        found.extend([inputs] * (module.layer_idx in layers))
        return auto(*inputs).transpose(1, 2).to(q.dtype), None

    AttentionInterface.register("recording", attend)
    model = AutoModelForCausalLM.from_pretrained(name, attn_implementation="recording").base_model
    ids = AutoTokenizer.from_pretrained(name)(book.read_text("utf-8"), verbose=False).input_ids
    model(torch.tensor([ids[:tokens]]), use_cache=False)
    return found, model.rotary_emb.inv_freq


def decoding(layers):
    """With as many copies as a model has layers, which then do not fit the processor's caches."""
    layers = [(q, k.clone(), v.clone()) for q, k, v in layers * (28 // len(layers))]
    first = layers[0][0].shape[2] - BATCH  # half a span is read exactly, as on average
    cache = gzattn.Cache("auto", heads=layers[0][0].shape[1])
    for n, (q, k, v) in enumerate(layers):  # queries of zeros open next to nothing, which is quick
        cache.attention(n, torch.zeros_like(q[:, :, :first]), k[:, :, :first], v[:, :, :first])
    steps = [[[x[:, :, first + n, None] for x in own] for own in layers] for n in range(STEPS)]

    def ours():
        for step in steps:
            for n, inputs in enumerate(step):
                cache.attention(n, *inputs, scale=1.0)
        cache.crop(first)

    with work.counting() as records:
        ours()
    row_bytes, group = 8 * layers[0][1].shape[3], layers[0][0].shape[1] // layers[0][1].shape[1]
    # The heads of a group share what they read, so this is the least that the rule can read.
    read = sum(x.view(-1, group).amax(1).sum().item() for x in records) * row_bytes / STEPS
    plain = torch.ones(int(read) // 4)
    calls = {
        "auto": ours,
        "auto-avx2": as_avx2(ours),
        "sum of as many bytes": lambda: [plain.sum() for _ in steps],
        "sdpa": lambda: [dense(q[:, :, -1:], k, v) for _ in steps for q, k, v in layers],
    }
    report("decoding", calls, STEPS * len(layers), 5, bytes=read / len(layers))


def repeated(q, k, v, frequencies, length):
    """The last queries of one group of heads, with the keys and values of `length` positions."""
    q, k, v = q[:, : q.shape[1] // k.shape[1], -BATCH:], k[:, :1], v[:, :1]
    turns = [-n * frequencies.double().repeat(2) for n in range(0, length, k.shape[2])][::-1]
    keys = [k * x.cos().float() + rotate_half(k) * x.sin().float() for x in turns]
    return q, torch.cat(keys, 2), v.repeat(1, 1, len(turns), 1)


def longer(layers, frequencies, length):
    inputs = [(*repeated(*own, frequencies, length), Pages()) for own in layers]

    def attend(share):
        rule = Clustering(True, cluster_span=512, open_share=share)
        for q, k, v, pages in inputs:
            native.attend_pages(q, k, v, torch.empty_like(q), rule, 32, pages, {"window": 1})

    attend(0.01)  # which makes the pages
    calls = {"auto": lambda: attend(0.01), "ranking": lambda: attend(0.999)}
    calls["sdpa"] = lambda: [dense(*own[:3]) for own in inputs]
    report("a query of one head", calls, len(inputs) * inputs[0][0][..., 0].numel(), tokens=length)


def main(
    model: str,
    book: Path,
    tokens: int,
    *,
    layers: Annotated[tuple[int, ...], cyclopts.Parameter(consume_multiple=True)] = (3, 10, 17, 24),
    longest: int = 2**20,
):
    inputs, frequencies = record(model, book, tokens, layers)
    causal = functools.partial(dense, is_causal=True)

    def each(attend):
        return lambda: [attend(*x) for x in inputs]

    def trained(attend):
        def run(*whole):
            own = [x[:, :, :TRAINED].clone().requires_grad_() for x in whole]
            torch.autograd.grad(attend(*own), own, whole[0][:, :, :TRAINED])

        return each(run)

    calls = {"auto": each(auto), "auto-avx2": as_avx2(each(auto)), "sdpa": each(causal)}
    report("prefill", calls, len(inputs), 1, tokens=tokens)
    report("training", {"auto": trained(auto), "sdpa": trained(causal)}, len(inputs), 1)
    decoding(inputs)
    for length in (tokens, longest // 8, longest):
        longer(inputs, frequencies, length)


if __name__ == "__main__":
    cyclopts.run(main)
