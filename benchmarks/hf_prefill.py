"""The time to prefill a Llama with grouped heads: stock SDPA against gzattn, interleaved.

The weights are random. Every layer costs the same, so a few stand for a whole model. Scoring the
blocks and building the mask are inside gzattn's time.
"""

import copy
import statistics
import sys
import time
from pydoc_data.topics import topics

import cyclopts
import torch
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM

import gzattn.hf

TOKENIZER = "openai-community/gpt2"
SHAPE = {
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
}


@torch.inference_mode()
def prefill(model, ids):
    """Seconds for what `generate` does first: fill the cache, and give the last logits."""
    start = time.perf_counter()
    model(ids, use_cache=True, logits_to_keep=1)
    return time.perf_counter() - start


def main(tokens: int = 8192, layers: int = 2, rounds: int = 5):
    """Print the median times and their ratio, with the default settings of gzattn.hf.enable."""
    if min(tokens, layers, rounds) < 1:
        sys.exit("--tokens, --layers and --rounds must be at least 1")
    tokenizer = AutoTokenizer.from_pretrained(TOKENIZER)
    words = " ".join(topics[name] for name in sorted(topics)).split()  # Python's own manual
    ids = tokenizer(
        " ".join(words), truncation=True, max_length=tokens, return_tensors="pt"
    ).input_ids
    if ids.shape[1] < tokens:
        sys.exit(f"the text has only {ids.shape[1]} tokens: lower --tokens")
    torch.manual_seed(0)
    config = LlamaConfig(
        **SHAPE,
        num_hidden_layers=layers,
        vocab_size=len(tokenizer),
        max_position_embeddings=tokens,
        tie_word_embeddings=True,
        attn_implementation="sdpa",
    )
    stock = LlamaForCausalLM(config).eval()
    sparse = copy.deepcopy(stock)
    gzattn.hf.enable(sparse, tokenizer)

    times = [(prefill(stock, ids), prefill(sparse, ids)) for _ in range(1 + rounds)]
    del times[0]  # the warm-up
    ratios = [theirs / ours for theirs, ours in times]
    print(f"{tokens} tokens, {layers} layers, fp32, threads: {torch.get_num_threads()}")
    for name, seconds in zip(("stock SDPA", "gzattn"), zip(*times, strict=True), strict=True):
        print(f"{name}: {statistics.median(seconds):.3f} s")
    print(f"speed-up: {statistics.median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    cyclopts.run(main)
