"""What an int8 cache adds to the KL divergence from stock, with every query sparse.

    python benchmarks/int8_cache.py MODEL BOOK TOKENS

It also shows how a model from transformers attends through a `gzattn.Cache`.
"""

import json
from pathlib import Path

import cyclopts
import torch
from transformers import AttentionInterface, AutoModelForCausalLM, AutoTokenizer

import gzattn

SCORED = 512  # last positions


@torch.no_grad()
def main(name: str, book: Path, tokens: int):
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    text = book.read_text("utf-8")
    ids = AutoTokenizer.from_pretrained(name)(text, return_tensors="pt", verbose=False).input_ids
    ids = ids[:, (ids.shape[1] - tokens) // 2 :][:, :tokens]

    def predictions():
        return model(ids, use_cache=False, logits_to_keep=SCORED).logits[0].double().log_softmax(1)

    stock, found = predictions(), {}
    for dtype in ("float32", "int8"):
        cache, plain = gzattn.Cache("auto", 1, dense_start=0, cache_dtype=dtype), []

        def attend(module, q, k, v, mask, scaling=None, cache=cache, plain=plain, **_):
            plain.append(k.nbytes + v.nbytes)
            return cache.attention(module.layer_idx, q, k, v, scaling).transpose(1, 2), None

        AttentionInterface.register("cached", attend)
        model.set_attn_implementation("cached")
        kl = (stock.exp() * (stock - predictions())).sum(1).mean().item()
        found[dtype] = {"kl": kl, "memory": cache.nbytes / sum(plain)}
    print(json.dumps(found))


if __name__ == "__main__":
    cyclopts.run(main)
