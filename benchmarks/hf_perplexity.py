"""GPT-2's perplexity on book passages under each mask, without retraining, as a Markdown table."""

import math
import statistics
import sys
import warnings
from pathlib import Path

import cyclopts
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gzattn.hf

MODEL = "openai-community/gpt2"


def masks(top_k):
    """The three sparse rows visit equally many tiles: `local` spends `top_k` on a wider window."""
    return {
        "`dense`": {"method": "dense"},
        "`gzip-topk`": {"method": "gzip-topk", "window": 1, "top_k": top_k},
        "`local`, same budget": {"method": "local", "window": 1 + top_k},
        "`hash` control, same budget": {"scorer": "hash", "window": 1, "top_k": top_k},
        "the paper's mask": {"method": "gzip", "sinks": 0, "split_heads": True},
    }


def passages(books, tokenizer, per_book, tokens):
    """[books, per_book, tokens], evenly spaced, with every run of white space made one space."""
    paths = sorted(books.glob("*.txt"))
    if len(paths) < 2 or per_book < 1:
        sys.exit(f"a standard error needs two .txt files in {books}, and a passage from each")
    found = []
    for path in paths:
        words = path.read_text(encoding="utf-8").split()
        for n in range(1, per_book + 1):
            start = len(words) * n // (per_book + 1)
            if start + tokens > len(words):
                sys.exit(f"{path} is too short for {per_book} passages of {tokens} tokens")
            text = " ".join(words[start : start + tokens])  # a word is at least one token
            found.append(tokenizer(text, truncation=True, max_length=tokens).input_ids)
    return torch.tensor(found).view(len(paths), per_book, tokens)


@torch.inference_mode()
def measure(model, ids):
    """Each book's mean loss, and the share of the causal tiles that the masks listed.

    Passages of one book are not independent, so the standard errors are taken over books.
    """
    shares = []

    def count_tiles(decoder, args, kwargs, output):
        [[band]] = kwargs["gzattn_pass"].bands.values()
        blocks = band.masks[0].to_blocks()
        shares.append((blocks.sum() / torch.ones_like(blocks).tril().sum()).item())

    def loss(passage):
        return model(passage, labels=passage, use_cache=False).loss.item()

    with model.base_model.register_forward_hook(count_tiles, with_kwargs=True):
        losses = [statistics.mean(map(loss, book.split(1))) for book in ids]
    return losses, statistics.mean(shares)


def exp_of_mean(values):
    """With its standard error, to first order."""
    value = math.exp(statistics.mean(values))
    return value, value * statistics.stdev(values) / math.sqrt(len(values))


def paired(losses, baseline):
    if losses is baseline:
        return ""
    ratio, error = exp_of_mean([a - b for a, b in zip(losses, baseline, strict=True)])
    return f"{ratio - 1:+,.1%} ± {error:,.1%}"


def main(books: Path, per_book: int = 2, tokens: int = 1024, block_size: int = 32, top_k: int = 4):
    """Print the table for the UTF-8 .txt files in the folder BOOKS."""
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    ids = passages(books, tokenizer, per_book, tokens)
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    warnings.filterwarnings("ignore", "method 'gzip' lets later tokens")
    results = {}
    for name, settings in masks(top_k).items():
        print(f"{name}: {len(ids)} books, {per_book} passages each", file=sys.stderr)
        gzattn.hf.enable(model, tokenizer, block_size=block_size, **settings)
        results[name] = measure(model, ids)
    print("| mask | tiles | perplexity | against `dense` | against `gzip-topk` |")
    print("|---|--:|--:|--:|--:|")
    for name, (losses, share) in results.items():
        perplexity, error = exp_of_mean(losses)
        changes = " | ".join(paired(losses, results[row][0]) for row in ("`dense`", "`gzip-topk`"))
        print(f"| {name} | {share:.1%} | {perplexity:,.1f} ± {error:,.1f} | {changes} |")


if __name__ == "__main__":
    cyclopts.run(main)
