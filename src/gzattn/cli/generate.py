"""gzattn generate"""

import itertools
import sys
from typing import Annotated, Any

from cyclopts import Parameter

from gzattn.cli.flags import flags
from gzattn.cli.paths import UserPath
from gzattn.lab.inspection.display import visible
from gzattn.lm.data import ReadOptions, read_text
from gzattn.lm.model.generation import prompt_bytes, remembers_all, stream_text, whole_characters
from gzattn.lm.model.sampling import Sampling
from gzattn.lm.training import hardware
from gzattn.lm.training.loading import read_model
from gzattn.lm.training.settings import link_settings
from gzattn.masks import MaskConfig


@flags(
    Sampling, MaskConfig, but=MaskConfig.specs().keys() - {"top_k", *link_settings()}, presets=True
)
def generate(
    run: UserPath,
    /,
    *,
    prompt: Annotated[str, Parameter(allow_leading_hyphen=True, show_default=False)] = "",
    prompt_file: UserPath | None = None,
    **settings: Any,
) -> None:
    """Continue a prompt with a trained model, printing the text as it comes.

    Settings of links that are not given are the run's own.

    Parameters
    ----------
    run
        A folder that `gzattn train` or `gzattn export` wrote.
    prompt
        The text to continue. It is printed first.
    prompt_file
        A file to continue, read as in training. It is not printed, and --prompt follows it.
    """
    sampling = Sampling.take(settings)
    data = prompt_bytes(prompt)
    model, header = read_model(run, **settings)
    config, device, context = model.fuse().config, model.embedding.device, data
    if prompt_file:
        reading = ReadOptions(raw=header.settings.raw)
        context = read_text(prompt_file, reading) + data
    if remembers_all(config):
        remedy = f"the prompt has {len(context):,} bytes, so give only its end"
        hardware.check_stream_fits(config, len(context), "fp32", device, remedy)
    sample = stream_text(model, context, sampling)
    terminal = sys.stdout.isatty()
    for text in itertools.chain(["".join(whole_characters(b"", data))], sample, ["\n"]):
        if terminal:  # a model can write escape codes as well as any other bytes
            text = visible(text)
        sys.stdout.buffer.write(text.encode())  # UTF-8, whatever the locale
        sys.stdout.buffer.flush()
