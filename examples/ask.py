"""Questions about a long text, which is read only once. Needs the `hf` extra.

python examples/ask.py book.txt "Who tells the story?" "Where does it begin?"
"""

import time
from pathlib import Path

import cyclopts
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import gzattn.hf


@torch.no_grad()
def main(
    book: Path, *questions: str, name: str = "ibm-granite/granite-4.0-350m", tokens: int = 32_000
):
    """Answers each question from the first `tokens` tokens of the book."""
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    gzattn.hf.enable(model)

    text = tokenizer(book.read_text("utf-8"), add_special_tokens=False, verbose=False).input_ids
    text, cache, held = tokenizer.decode(text[:tokens]), None, torch.empty(0)
    for question in questions:
        start, message = time.perf_counter(), f"{text}\n\nAnswer from the text above. {question}"
        inputs = tokenizer.apply_chat_template(
            [{"role": "user", "content": message}], add_generation_prompt=True, return_tensors="pt"
        )
        length = inputs.input_ids.shape[1]
        if cache is not None:  # it keeps the tokens that the two prompts share
            same = inputs.input_ids[0, : length - 1][: len(held)] == held[: length - 1]
            cache.crop(int(same.cumprod(0).sum()) - cache.get_seq_length())
        output = model.generate(
            **inputs, cache=cache, max_new_tokens=60, do_sample=False, return_dict_in_generate=True
        )
        cache, held = output.past_key_values, output.sequences[0, :-1]
        answer = tokenizer.decode(output.sequences[0, length:], skip_special_tokens=True)
        print(f"{question}\n{answer}\n({length:,} tokens, {time.perf_counter() - start:.1f} s)\n")


if __name__ == "__main__":
    cyclopts.run(main)
