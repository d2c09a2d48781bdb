"""The model that users get: the network, and generation from it."""

from collections.abc import Iterator

from gzattn.lm.model.generation import stream_text
from gzattn.lm.model.network import Network
from gzattn.lm.model.sampling import Sampling


class ByteLM(Network):
    def generate(
        self,
        prompt: str | bytes = "",
        max_bytes: int = Sampling.max_bytes,
        temperature: float = Sampling.temperature,
        top_k: int | None = None,
        top_p: float | None = None,
        seed: int | None = None,
    ) -> Iterator[str]:
        """Stream the text that follows `prompt`, in whole characters; the prompt is not repeated.

        A `temperature` of 0 takes the likeliest byte. `top_k` keeps that many bytes, and `top_p`
        then the fewest that hold that share of the probability. A `seed` repeats a sample.
        """
        return stream_text(self, prompt, Sampling(max_bytes, temperature, top_k, top_p, seed))
