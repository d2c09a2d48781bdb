"""The times of a Llama's prefill and decoding steps: stock SDPA against gzattn, taking turns.

The weights are random, in the shape of SmolLM2-135M. Every layer costs the same, so prefill runs
only the first few. Decoding runs them all, on copies of the first layer's keys and values.
"""

import copy
import json
import statistics
import sys
import time
from pathlib import Path
from pydoc_data.topics import topics

import cyclopts
import torch
from transformers import AutoTokenizer, DynamicCache, LlamaConfig, LlamaForCausalLM, StaticCache

import gzattn.hf
from gzattn.lab.studies.report.stats import Estimate

TOKENIZER = "openai-community/gpt2"
SHAPE = {
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
}
STOCK, STATIC, METHODS = "stock", "stock, static cache", ("gzip-topk", "lz")
STEPS = 8  # to a round of decoding


def seconds(model, ids, cache):
    start = time.perf_counter()
    model(ids, cache=cache, logits_to_keep=1)
    return time.perf_counter() - start


def prefill(models, ids, layers, rounds):
    """Each model's times, and the cache that it filled."""
    times, caches = {name: [] for name in models}, {}
    for model in models.values():
        model.config.num_hidden_layers = layers
        seconds(model, ids[:, :512], DynamicCache(config=model.config))
    for _ in range(rounds):
        for name, model in models.items():
            caches[name] = DynamicCache(config=model.config)
            times[name].append(seconds(model, ids, caches[name]))
    return times, caches


def decode(models, caches, ids, layers):
    """Each contender's mean step in each round but the first, which warms up."""
    models = models | {STATIC: models[STOCK]}
    for name, cache in caches.items():
        config, first = models[name].config, cache.layers[0]
        cache.layers[: config.num_hidden_layers] = [copy.deepcopy(first) for _ in range(layers)]
        config.num_hidden_layers = layers
    room = caches[STOCK].get_seq_length() + ids.shape[1]
    caches = caches | {STATIC: StaticCache(models[STOCK].config, max_cache_len=room)}
    for n, layer in enumerate(caches[STOCK].layers):
        caches[STATIC].update(layer.keys, layer.values, n)
    times = {name: [] for name in models}
    for part in ids.split(STEPS, 1):
        for name, model in models.items():
            steps = [seconds(model, token, caches[name]) for token in part.split(1, 1)]
            times[name].append(statistics.fmean(steps))
    return {name: own[1:] for name, own in times.items()}


def table(task, results):
    """`results[length][contender]` has a time for each round."""

    def ratio(times, over, under):
        both = Estimate(dict(enumerate(times[over]))) / Estimate(dict(enumerate(times[under])))
        return f"{both.mean:.2f}x ± {both.margin:.2f}"

    others = [name for name in next(iter(results.values())) if name != STOCK]
    titles = ["Tokens", f"{task}: {STOCK}", *others, "time of lz over gzip-topk"]
    lines = [f"| {' | '.join(titles)} |", "|--:" * len(titles) + "|"]
    for length, times in results.items():
        cells = [f"{length:,}", f"{statistics.median(times[STOCK]) * 1000:,.1f} ms"]
        cells += [*(ratio(times, STOCK, name) for name in others), ratio(times, *METHODS[::-1])]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


@torch.no_grad()
def main(
    out: Path,
    lengths: tuple[int, ...] = (256, 512, 1024, 2048, 4096, 8192, 32768),
    prefill_layers: int = 2,
    layers: int = 30,
    rounds: int = 5,
):
    """Print the speed-ups over stock SDPA, with the default settings of gzattn.hf.enable.

    Each length's times are added to the file OUT, and a later run goes on from there.
    """
    if min(lengths) < 1 or not 1 <= prefill_layers <= layers or rounds < 2:
        sys.exit("use positive lengths, 1 to LAYERS layers in prefill, and at least 2 rounds")
    tokenizer = AutoTokenizer.from_pretrained(TOKENIZER)
    words = " ".join(topics[name] for name in sorted(topics)).split()  # Python's own manual
    generated = (1 + rounds) * STEPS
    most = max(lengths) + generated
    ids = tokenizer(
        " ".join(words), truncation=True, max_length=most, return_tensors="pt"
    ).input_ids
    if ids.shape[1] < most:
        sys.exit(f"the text has only {ids.shape[1]} tokens: lower --lengths")
    torch.manual_seed(0)
    config = LlamaConfig(
        **SHAPE,
        num_hidden_layers=layers,
        vocab_size=len(tokenizer),
        max_position_embeddings=most,
        tie_word_embeddings=True,
        attn_implementation="sdpa",
    )
    models = {STOCK: LlamaForCausalLM(config).eval()}
    for method in METHODS:
        shared = {id(weight): weight for weight in models[STOCK].parameters()}
        models[method] = copy.deepcopy(models[STOCK], shared)
        gzattn.hf.enable(models[method], tokenizer, method)

    setup = f"fp32, {prefill_layers} and {layers} layers, {rounds} rounds"
    setup += f", threads: {torch.get_num_threads()}"
    done = json.loads(out.read_text()) if out.exists() else {}
    for length in lengths:
        if (key := f"{length} tokens, {setup}") not in done:
            print(key, file=sys.stderr)
            times, caches = prefill(models, ids[:, :length], prefill_layers, rounds)
            steps = decode(models, caches, ids[:, length : length + generated], layers)
            done[key] = {"Prefill": times, "Step": steps}
            draft = out.with_name(out.name + ".new")
            draft.write_text(json.dumps(done))
            draft.replace(out)
    print(setup)
    for task in ("Prefill", "Step"):
        print("", table(task, {n: done[f"{n} tokens, {setup}"][task] for n in lengths}), sep="\n")


if __name__ == "__main__":
    cyclopts.run(main)
