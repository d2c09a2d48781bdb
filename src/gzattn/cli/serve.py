"""gzattn serve"""

from typing import Any

from gzattn.cli.flags import flags
from gzattn.llama.server import Server


@flags(Server)
def serve(model: str, /, **settings: Any) -> None:
    """Serve a GGUF model to OpenAI clients, with settings for a long document.

    Parameters
    ----------
    model
        A GGUF file, or owner/name or owner/name:quantisation on the Hugging Face hub.
    """
    Server(**settings).run(model)
