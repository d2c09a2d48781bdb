"""Draws the output of in_llama.py: python benchmarks/in_llama_figure.py RESULTS.jsonl OUT.png"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

SIDES = {"stock": ("llama.cpp", "0.45"), "auto": ("with gzattn", "C0")}
TASKS = {"prefill_per_token": "Reading the prompt", "step": "Writing the answer"}

rows = [row for row in map(json.loads, Path(sys.argv[1]).read_text().splitlines()) if "step" in row]
figure = Figure(figsize=(8, 3), layout="constrained")
for axes, (task, title) in zip(figure.subplots(1, 2), TASKS.items(), strict=True):
    for side, (label, colour) in SIDES.items():
        times = [1e3 * row[task][side] for row in rows]
        axes.plot([row["tokens"] for row in rows], times, ".-", color=colour, label=label)
    axes.set(title=title, xlabel="tokens of context", ylabel="ms for each token", ylim=0)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params("x", nbins=4)
    axes.spines[["top", "right"]].set_visible(False)
figure.axes[0].legend(frameon=False)
figure.savefig(sys.argv[2], dpi=110)
