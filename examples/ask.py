"""Questions about a long text, which is read only once. Needs the `hf` extra.

python examples/ask.py book.txt "Who tells the story?" "Where does it begin?" --saved book.cache
"""

import copy
import time
import zlib
from pathlib import Path

import cyclopts
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

import gzattn.hf

MARGIN = 4  # tokens before a question, which it might be joined with


@torch.no_grad()
def main(
    book: Path,
    *questions: str,
    name: str = "ibm-granite/granite-4.0-350m",
    tokens: int = 32_000,
    saved: Path | None = None,
):
    """Answers each question from the first `tokens` tokens of the book.

    Args:
        saved: where the cache is kept for later runs. A checksum of the text joins that name.
    """
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    gzattn.hf.enable(model)
    ids = tokenizer.encode(book.read_text("utf-8"), add_special_tokens=False, verbose=False)
    text = tokenizer.decode(ids[:tokens])

    def prompt(question):
        chat = [{"role": "user", "content": f"{text}\n\nAnswer from the text above. {question}"}]
        return tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")

    start, one, other = time.perf_counter(), prompt("A").input_ids, prompt("B").input_ids
    shared = one[:, : int((one != other).nonzero()[0, 1]) - MARGIN]
    if saved:  # a cache does not know its text, so the file's name does
        saved = saved.with_stem(f"{saved.stem}-{zlib.crc32(shared.numpy().tobytes()):08x}")
    if saved and saved.exists():
        cache = gzattn.hf.load_cache(model, saved)
    else:
        model(shared, cache=(cache := DynamicCache(config=model.config)), logits_to_keep=1)
        if saved:
            gzattn.hf.save_cache(cache, saved)
    print(f"({shared.shape[1]:,} tokens, {time.perf_counter() - start:.1f} s)\n")
    for question in questions:
        start, inputs = time.perf_counter(), prompt(question)
        output = model.generate(
            **inputs, cache=copy.deepcopy(cache), max_new_tokens=60, do_sample=False
        )
        answer = tokenizer.decode(output[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)
        print(f"{question}\n{answer}\n({time.perf_counter() - start:.1f} s)\n")


if __name__ == "__main__":
    cyclopts.run(main)
