"""Reading a document once: prefill, decoding, the cache's memory, its file, and a compiled step.

    python benchmarks/document_cache.py MODEL BOOK TOKENS [--cache-dtype int8] [--compiled]

Times are in seconds. The contenders' decoding steps take turns, and each figure is their median.
"""

import copy
import json
import statistics
import tempfile
import time
from pathlib import Path

import cyclopts
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache, StaticCache

import gzattn.hf

STEPS, WARM_UP = 40, 8


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def nbytes(x):
    """The size of each storage that can be reached from `x`, by its address."""
    if isinstance(x, torch.Tensor):
        return {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes()}
    x = getattr(x, "__dict__", x)
    parts = x.values() if isinstance(x, dict) else x if isinstance(x, list | tuple) else ()
    return {address: size for part in parts for address, size in nbytes(part).items()}


def feeder(model):
    return lambda ids, cache: model(ids, cache=cache, logits_to_keep=1).logits


@torch.no_grad()
def main(
    name: str,
    book: Path,
    tokens: int,
    *,
    cache_dtype: str | None = None,
    stock: bool = True,
    compiled: bool = False,
):
    """`--no-stock` leaves out the stock model. `--compiled` adds steps over a static cache."""
    text = book.read_text("utf-8")
    ids = AutoTokenizer.from_pretrained(name)(text, return_tensors="pt", verbose=False).input_ids
    prompt, rest = ids[:, :tokens], ids[:, tokens : tokens + STEPS]
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    gzattn.hf.enable(model, cache_dtype=cache_dtype)
    feed = feeder(model)
    feed(ids[:, :64], None)
    sides = {"ours": (feed, DynamicCache(config=model.config))}
    if stock:
        dense = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
        feeder(dense)(ids[:, :64], None)
        sides["stock"] = feeder(dense), DynamicCache(config=model.config)
    if compiled:
        sides["static"] = feed, StaticCache(model.config, max_cache_len=tokens + STEPS)
    found = {side: {"prefill": timed(run, prompt, own)[1]} for side, (run, own) in sides.items()}
    if compiled:
        sides["compiled"] = torch.compile(feed, fullgraph=True), copy.deepcopy(sides["static"][1])
    steps = [
        {side: timed(run, token.clone(), own)[1] for side, (run, own) in sides.items()}
        for token in rest.split(1, 1)
    ]
    for side, (_, cache) in sides.items():
        step = statistics.median(own[side] for own in steps[WARM_UP:])
        memory = sum(nbytes(cache.layers).values())
        found.setdefault(side, {}).update(first_step=steps[0][side], step=step, bytes=memory)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "book.cache")
        _, saving = timed(gzattn.hf.save_cache, sides["ours"][1], path)
        sides.clear()
        cache, loading = timed(gzattn.hf.load_cache, model, path)
        first = timed(feed, ids[:, :1], cache)[1]  # which makes the pages again
        size = path.stat().st_size
    found["file"] = {"bytes": size, "save": saving, "load": loading, "first_step": first}
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    cyclopts.run(main)
