"""llama-cpp-python's server, set up for a long document."""

import os
from dataclasses import dataclass

from gzattn.errors import GzattnError, import_extra
from gzattn.llama.backend import Settings, enable
from gzattn.llama.models import Model, Threads
from gzattn.schema import setting

USUAL_CONTEXT = 32768  # llama.cpp takes the memory of the whole cache at once
_LOCAL = "127.0.0.1"
_CACHE_TYPES = {"f16": 1, "bf16": 30, "q8_0": 8}  # as GGUF numbers them


@dataclass(frozen=True)
class Server(Threads, Settings):
    context: int | None = setting(
        None,
        f"The most tokens of a conversation. By default {USUAL_CONTEXT:,}, or the model's limit "
        "if lower.",
        ge=16,
    )
    cache_type: str = setting("f16", "The type of the cached keys and values.", _CACHE_TYPES)
    host: str = setting(_LOCAL, "The address to listen on.")
    port: int = setting(8000, "The port to listen on.", ge=0, le=65535)
    api_key: str | None = setting(None, "A key that clients must send. By default, $API_KEY.")

    def run(self, name: str) -> None:
        for module in ("llama_cpp.server.app", "uvicorn"):
            import_extra(module, "gzattn serve")
        import llama_cpp
        import uvicorn
        from llama_cpp.server.app import create_app
        from llama_cpp.server.settings import ModelSettings, ServerSettings
        from starlette.middleware.cors import CORSMiddleware
        from starlette.middleware.trustedhost import TrustedHostMiddleware

        from gzattn.llama.rewinding import RewindingLlama

        enable(**Settings.among(vars(self)))
        model = Model(name)
        if (self.context or 0) > model.limit:
            raise GzattnError(f"{name} reads at most {model.limit:,} tokens: lower --context")
        # Constructed so, they take nothing from variables like CACHE or SEED in the environment.
        loading = ModelSettings.model_construct(
            model=str(model.path),
            model_alias=model.path.stem,
            n_ctx=self.context or min(model.limit, USUAL_CONTEXT),
            flash_attn=True,
            logits_all=False,  # which would take gigabytes, and slow the prefill
            type_k=_CACHE_TYPES[self.cache_type],
            type_v=_CACHE_TYPES[self.cache_type],
            verbose=False,
            **self.for_llama(),  # type: ignore[arg-type]
        )
        serving = ServerSettings.model_construct(
            api_key=self.api_key or os.environ.get("API_KEY"),
            interrupt_requests=False,  # or a new request would cut a streamed answer short
        )
        os.environ.pop("CONFIG_FILE", None)  # it would replace all of these
        vars(llama_cpp)["Llama"] = RewindingLlama  # the server has no setting for its class
        with model.loading():
            app = create_app(server_settings=serving, model_settings=[loading])
        # As it comes, the server lets any page in the user's browser ask it questions.
        app.user_middleware = [x for x in app.user_middleware if x.cls is not CORSMiddleware]
        if self.host == _LOCAL:
            app.add_middleware(TrustedHostMiddleware, allowed_hosts=[_LOCAL, "localhost"])
        server = uvicorn.Server(uvicorn.Config(app, host=self.host, port=self.port))
        # It would wait for a prefill, which can take minutes, and it has nothing to save.
        vars(server)["handle_exit"] = lambda number, _: os._exit(128 + number)
        server.run()
