"""The time of a whole model under `auto`, beside that under another installation of gzattn.

    python benchmarks/releases.py OTHER/bin/python MODEL BOOK TOKENS

Each side is a process of its own. They take turns after every layer of the prefill and after every
few decoding steps, so that a machine's moods hit both alike. The last step completes a span.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

STEPS, STEPS_PER_TURN = 128, 8


def work(name: str, book: str, tokens: str) -> None:
    """Waits for a line before each turn, and answers with its task and its seconds."""
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer, GradientCheckpointingLayer

    import gzattn.hf

    torch.set_grad_enabled(False)
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    text = Path(book).read_text("utf-8")
    ids = AutoTokenizer.from_pretrained(name)(text, return_tensors="pt", verbose=False).input_ids
    prompt, rest = ids[:, : int(tokens)].split([int(tokens) - STEPS, STEPS], 1)
    gzattn.hf.enable(model, method="auto")
    model(prompt[:, :128])
    start = time.perf_counter()

    def end_turn(task: str) -> None:
        nonlocal start
        print(task, time.perf_counter() - start, flush=True)
        input()
        start = time.perf_counter()

    end_turn("ready")
    layers = (x for x in model.modules() if isinstance(x, GradientCheckpointingLayer))
    hooks = [x.register_forward_hook(lambda *_: end_turn("prefill")) for x in layers]
    cache = model(prompt, logits_to_keep=1).past_key_values
    end_turn("prefill")
    for hook in hooks:
        hook.remove()
    for turn in rest.split(STEPS_PER_TURN, 1):
        for token in turn.split(1, 1):
            model(token, past_key_values=cache)
        end_turn("decode")


def main(other: str, *arguments: str) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides = {
        name: subprocess.Popen([python, __file__, "--work", *arguments], **pipes)
        for name, python in (("other", other), ("this", sys.executable))
    }
    seconds = {task: dict.fromkeys(sides, 0.0) for task in ("prefill", "decode")}
    going = [name for name, side in sides.items() if side.stdout.readline()]
    while going:
        for name in going[:]:
            print(file=sides[name].stdin, flush=True)
            if answer := sides[name].stdout.readline().split():
                seconds[answer[0]][name] += float(answer[1]) / (
                    STEPS if answer[0] == "decode" else 1
                )
            else:
                going.remove(name)
        going.reverse()
    if any(side.wait() for side in sides.values()):
        sys.exit("a side has failed")
    print(json.dumps({task: x | {"ratio": x["this"] / x["other"]} for task, x in seconds.items()}))


if __name__ == "__main__":
    work(*sys.argv[2:]) if sys.argv[1] == "--work" else main(*sys.argv[1:])
