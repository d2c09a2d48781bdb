"""The command line. Results go to standard output, all else to standard error."""

import ast
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from cyclopts import App, CycloptsError, Parameter

import gzattn
from gzattn import _startup
from gzattn.cli.console import note
from gzattn.errors import GzattnError

_COMMANDS = {
    "serve": "gzattn.cli.serve:serve",
    "llama": "gzattn.cli.llama:llama",
    "check": "gzattn.cli.check:check",
    "train": "gzattn.cli.train:train",
    "eval": "gzattn.cli.eval:evaluate",
    "generate": "gzattn.cli.generate:generate",
    "export": "gzattn.cli.export:export",
    "inspect": "gzattn.cli.inspect:inspect",
    "study": "gzattn.cli.study:study",
    "bench": "gzattn.cli.bench:bench",
    "download": "gzattn.cli.download:download",
}


def _summary(target: str) -> str:
    """Read from the command's source, since importing it may load PyTorch, which takes seconds."""
    module, function = target.removeprefix(f"{__name__}.").split(":")
    body = ast.parse(Path(__file__).with_name(f"{module}.py").read_bytes()).body
    [found] = (x for x in body if isinstance(x, ast.FunctionDef) and x.name == function)
    return (ast.get_docstring(found) or "").partition("\n\n")[0]


def _with_prompt_attached(words: Sequence[str]) -> list[str]:
    """The word after --prompt is the prompt, even if it is --help or another flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--prompt"] and word.startswith("-"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _with_program_apart(words: Sequence[str]) -> list[str]:
    """After our own flags, each word of `gzattn llama` is the program's, even --help."""
    at = 1
    while at < len(words) and words[at].startswith("-") and words[at] != "--":
        at += 1 if "=" in words[at] else 2
    rest = list(words[at:])
    return [*words[:at], *(["--"] if rest and rest[0] != "--" else []), *rest]


def main(argv: Sequence[str] | None = None) -> None:
    app = App(
        name="gzattn",
        help="Compression-guided sparse attention: serve, check, train, score, inspect and time.",
        version=gzattn.__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    words = list(sys.argv[1:] if argv is None else argv)
    words = (_with_program_apart if words[:1] == ["llama"] else _with_prompt_attached)(words)
    called = bool(words) and words[0] in _COMMANDS
    for name, target in _COMMANDS.items():
        app.command(target, name=name, help=None if name in words else _summary(target))
    try:
        if called:  # a command may take flags from an extra, which only a call of it may import
            getattr(pkgutil.resolve_name(_COMMANDS[words[0]]), "add_flags", lambda: None)()
        _startup.finish()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            app(words, exit_on_error=False, print_error=False)
            sys.stdout.flush()
    except CycloptsError as error:
        note(f"error: {' '.join(str(error).split())} See --help.")
        sys.exit(2)
    except BrokenPipeError:  # the reader, say `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (GzattnError, OSError) as error:
        note(f"error: {error}")
        sys.exit(1)
    except KeyboardInterrupt:
        note("interrupted")
        sys.exit(130)
