"""gzattn train"""

import shlex
import sys
from typing import Annotated

from cyclopts import Group, Parameter

from gzattn.cli.paths import UserPath

_MODEL = Parameter(group=Group("Model", sort_key=1))
_MASK = Parameter(group=Group("Mask", sort_key=2))
_OPTIMIZER = Parameter(group=Group("Optimisation", sort_key=3))
_DATA = Parameter(group=Group("Data", sort_key=4))
_RUNNING = Parameter(group=Group("Running (may change on resuming)", sort_key=5))
_SWITCH = Parameter(negative=None)  # also takes --no-NAME


def train(
    *data: str,
    out: UserPath,
    preset: str | None = None,
    config: UserPath | None = None,
    resume: bool = False,
    overwrite: bool = False,
    allow_changes: bool = False,
    stop_at: int | None = None,
    max_minutes: float | None = None,
    fit_minutes: float | None = None,
    device: str = "auto",
    dim: Annotated[int | None, _MODEL] = None,
    layers: Annotated[int | None, _MODEL] = None,
    heads: Annotated[int | None, _MODEL] = None,
    ffn: Annotated[int | None, _MODEL] = None,
    seq_len: Annotated[int | None, _MODEL] = None,
    dropout: Annotated[float | None, _MODEL] = None,
    positions: Annotated[str | None, _MODEL] = None,
    method: Annotated[str | None, _MASK] = None,
    block_size: Annotated[int | None, _MASK] = None,
    window: Annotated[int | None, _MASK] = None,
    scorer: Annotated[str | None, _MASK] = None,
    top_k: Annotated[int | None, _MASK] = None,
    sinks: Annotated[int | None, _MASK] = None,
    split_heads: Annotated[bool | None, _MASK, _SWITCH] = None,
    mask_seed: Annotated[int | None, _MASK] = None,
    seed: Annotated[int | None, _OPTIMIZER] = None,
    steps: Annotated[int | None, _OPTIMIZER] = None,
    batch_size: Annotated[int | None, _OPTIMIZER] = None,
    lr: Annotated[float | None, _OPTIMIZER] = None,
    warmup_steps: Annotated[int | None, _OPTIMIZER] = None,
    final_lr_ratio: Annotated[float | None, _OPTIMIZER] = None,
    weight_decay: Annotated[float | None, _OPTIMIZER] = None,
    beta1: Annotated[float | None, _OPTIMIZER] = None,
    beta2: Annotated[float | None, _OPTIMIZER] = None,
    eps: Annotated[float | None, _OPTIMIZER] = None,
    clip: Annotated[float | None, _OPTIMIZER] = None,
    validation: Annotated[list[str] | None, _DATA, Parameter(consume_multiple=True)] = None,
    encoding: Annotated[str | None, _DATA] = None,
    raw: Annotated[bool | None, _DATA, _SWITCH] = None,
    field: Annotated[str | None, _DATA] = None,
    micro_batch: Annotated[int | None, _RUNNING] = None,
    checkpoint_activations: Annotated[bool | None, _RUNNING, _SWITCH] = None,
    precision: Annotated[str | None, _RUNNING] = None,
    eval_every: Annotated[int | None, _RUNNING] = None,
    eval_chunks: Annotated[int | None, _RUNNING] = None,
    save_minutes: Annotated[float | None, _RUNNING] = None,
    tensorboard: Annotated[bool | None, _RUNNING, _SWITCH] = None,
) -> None:
    """Train a byte-level language model.

    Flags override the settings file, which overrides the preset.

    Parameters
    ----------
    data
        Files, folders or globs. Without any, text from Python's standard library.
    out
        The run's folder.
    preset
        tiny (the default), small or paper.
    config
        A TOML file of settings, named as these flags are.
    resume
        Continue the run in --out, with its own settings and data.
    overwrite
        Replace the run in --out.
    allow_changes
        Resume even with other data or optimisation settings.
    stop_at
        Pause after this step; --resume continues.
    max_minutes
        Pause after training this long; --resume continues.
    fit_minutes
        Shorten the schedule, as the run goes, so that it is complete after this long.
    device
        auto, cpu, cuda, cuda:N or mps.
    dim
        Width of the model.
    layers
        Transformer layers.
    heads
        Attention heads.
    ffn
        Width of the feed-forward layers.
    seq_len
        Context, in bytes.
    dropout
        Dropout rate.
    positions
        rotary or learned.
    method
        gzip-causal, gzip, gzip-topk, literal, local, longformer, bigbird, dense or sbm.
    block_size
        Bytes per block.
    window
        Earlier blocks that count as local.
    scorer
        gzip, zstd, brotli or hash.
    top_k
        Long-range blocks per query block, for gzip-topk.
    sinks
        First blocks that every query sees.
    split_heads
        Divide heads into local, long-range and hybrid ones.
    mask_seed
        Seed of bigbird's random blocks and of sbm's sampling in evaluation.
    seed
        Seed of the initial weights, the data order and dropout.
    steps
        Optimizer steps, and so the length of the schedule.
    batch_size
        Sequences per step, over all processes.
    lr
        Peak learning rate.
    warmup_steps
        Steps of linear warm-up. Otherwise the preset's, but at most a tenth of --steps.
    final_lr_ratio
        Where the cosine decay ends, as a share of --lr.
    weight_decay
        AdamW's weight decay, on matrices only.
    beta1
        AdamW's first beta.
    beta2
        AdamW's second beta.
    eps
        AdamW's epsilon.
    clip
        Largest gradient norm; 0 for no clipping.
    validation
        Validation files, folders or globs. Otherwise a validation folder in DATA, or its end.
    encoding
        The text's encoding, where it cannot be told from the files.
    raw
        Take the bytes as they are, without decoding.
    field
        The text's field in JSON Lines and Parquet.
    micro_batch
        Sequences per forward pass; gradients accumulate up to --batch-size.
    checkpoint_activations
        Recompute activations in the backward pass, to save memory.
    precision
        auto, fp32 or bf16. auto takes bf16 where the hardware has it.
    eval_every
        Steps between validations, each of which also saves; 0 for only at the end.
    eval_chunks
        Windows in each validation.
    save_minutes
        Longest time between checkpoints; 0 saves every step.
    tensorboard
        Also log to the folder tensorboard in --out.
    """
    flags = dict(locals(), data=data or None)

    from gzattn.cli.console import printable
    from gzattn.cli.progress import Status
    from gzattn.lm import training
    from gzattn.lm.training.hardware import keep_freed_memory
    from gzattn.lm.training.settings import TYPES
    from gzattn.lm.training.settings_file import read_settings

    class Display(Status, training.Observer):
        recent: float | None = None  # a running mean: single steps are noisy

        def step(self, metrics: training.Metrics, steps: int) -> None:
            self.recent = 0.9 * (self.recent or metrics.train_bpb) + 0.1 * metrics.train_bpb
            where = f"step {metrics.step:,}/{steps:,}"
            self.show("training", metrics.step, steps, f"{where}  {self.recent:.3f} bits/byte")
            if metrics.validation_bpb is not None:
                self.note(f"{where}: validation {metrics.validation_bpb:.3f} bits/byte")

    keep_freed_memory()
    given = read_settings(config) if config else {}
    given |= {name: flags[name] for name in TYPES if flags[name] is not None}
    hint = f"continue with `gzattn train --out {shlex.quote(str(out))} --resume`"
    with Display() as display:
        try:
            saved = training.train(
                out,
                resume=resume,
                overwrite=overwrite,
                allow_changes=allow_changes,
                stop_at=stop_at,
                max_minutes=max_minutes,
                fit_minutes=fit_minutes,
                device=device,
                observer=display,
                **given,
            )
        except training.Interrupted as stop:
            display.note(f"{stop}: {hint}")
            sys.exit(128 + stop.signum)
        if saved.step < saved.settings.steps:
            display.note(f"paused: {hint}")
    if display.speaks:
        result = f"{out}: step {saved.step:,} of {saved.settings.steps:,}, {saved.bytes:,} bytes"
        for metrics in training.read_metrics(out)[-1:]:
            if metrics.validation_bpb is not None:
                result += f", {metrics.validation_bpb:.3f} bits per byte on a validation sample"
        print(printable(result))
