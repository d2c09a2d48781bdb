"""gzattn llama"""

from typing import Any

from gzattn.cli.flags import flags
from gzattn.llama.backend import Settings
from gzattn.llama.programs import become


@flags(Settings)
def llama(program: str, /, *arguments: str, **settings: Any) -> None:
    """Run a program of your own llama.cpp with gzattn's attention in it.

    Parameters
    ----------
    program
        Such as llama-server, llama-cli, llama-bench or llama-perplexity. Our flags go before it.
    arguments
        Those of the program.
    """
    become(program, arguments, Settings(**settings))
