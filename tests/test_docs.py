"""The manual against the code: its examples run, its links resolve, and api.md is complete.

Each page is followed from top to bottom, in a folder that holds a little text under the names that
the pages use, and the run that `make demo` leaves.

- `python` blocks run, in one namespace per page. A line `print(...)  # TEXT` must print TEXT.
- In `sh` and `console` blocks, the command line parses every call of gzattn. Those of the QUICK
  commands then run, and training pauses after one step. A call in a pipe, under torchrun or with a
  PLACEHOLDER in capitals is only parsed. The scripts and make targets of other lines must exist.
- A block that follows `<!-- not run: REASON -->` is parsed, and no more.
"""

import contextlib
import gzip
import io
import itertools
import json
import re
import shlex
import shutil
import sys
import zipfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

import cyclopts
import pytest
from markdown_it import MarkdownIt
from samples import prose

import gzattn
from gzattn.cli import _COMMANDS, main
from gzattn.lm import training
from gzattn.lm.training.settings_file import read_settings

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
MAKEFILE = (ROOT / "Makefile").read_text("utf-8")
API = " ".join((ROOT / "docs" / "api.md").read_text("utf-8").split())
QUICK = {"train", "eval", "export", "generate", "inspect"}

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text("utf-8"))


def blocks(page):
    """(language, code, the number of its first line, whether it is to be run)"""
    before = ""
    for token in tokens(page):
        if token.type == "fence":
            yield token.info, token.content, token.map[0] + 2, not re.match(r"not run: \w", before)
        before = token.content.removeprefix("<!-- ") if token.type == "html_block" else ""


def commands(language, code):
    """The words of each command."""
    lines = code.replace("\\\n", " ").splitlines()
    if language == "console":
        lines = [line[2:] for line in lines if line.startswith("$ ")]
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def call(arguments):
    try:
        main(arguments)
    except SystemExit as stop:  # the reason is on standard error
        assert not stop.code, f"refused: gzattn {shlex.join(arguments)}"


def parse(arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cyclopts.App, "__call__", cyclopts.App.parse_args)
        call(arguments)


def run(arguments):
    train, cap = training.train, {"max_minutes": 1e-9, "eval_chunks": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "train", lambda out, **given: train(out, **given | cap))
        call(arguments)


def follow_shell(language, code, wanted):
    folder = ROOT
    for words in commands(language, code):
        while re.match(r"[A-Z_]+=", words[0]) and len(words) > 1:
            del words[0]
        if "gzattn" in words[:-1]:
            after = words[words.index("gzattn") + 1 :]
            arguments = list(itertools.takewhile(lambda word: word not in ("|", ">", "&&"), after))
            placeholder = any(re.match(r"[A-Z]{2,}\b", word) for word in arguments)
            quick = wanted and words[1:] == arguments and arguments[0] in QUICK and not placeholder
            (run if quick else parse)(arguments)
        elif words[0] == "cd":
            folder /= words[1]
        elif words[0] == "make":
            for target in (word for word in words[1:] if "=" not in word):
                assert f"\n{target}:" in MAKEFILE, f"make has no target {target}"
        elif words[:2] == ["python", "-m"] and words[2] not in ("pip", "venv", "build"):
            assert (folder / f"{words[2].replace('.', '/')}.py").exists(), f"no module {words[2]}"
        elif words[0] in ("python", "pytest"):
            for script in (word for word in words if word.endswith(".py")):
                assert (folder / script).exists(), f"no script {script}"


def follow_python(code, place, line, wanted, names):
    program = compile("\n" * (line - 1) + code, place, "exec")
    if wanted:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(program, names)
        if promised := re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
            assert printed.getvalue().splitlines() == promised


def follow(page):
    names = {}
    for language, code, line, wanted in blocks(page):
        if language == "python":
            follow_python(code, str(page), line, wanted, names)
        elif language in ("sh", "console"):
            follow_shell(language, code, wanted)
        elif language == "toml":
            Path("example.toml").write_text(code, "utf-8")
            training.Settings.resolve(**read_settings(Path("example.toml")))


@pytest.fixture(scope="module")
def after_the_demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    texts = (prose(2500, start) for start in range(0, 100_000, 2500))
    records = "".join(json.dumps({"text": next(texts).decode()}) + "\n" for _ in range(2)).encode()
    names = ["book.txt", "other-book.txt", "checkout/a.py", "checkout/b.py", "checkout/tests/c.py"]
    names += [f"books/{split}/{n}.txt" for split in ("train", "validation", "test") for n in (1, 2)]
    files = {name: next(texts) for name in names} | {
        "README.md": (ROOT / "README.md").read_bytes(),
        "shards/0.jsonl.gz": gzip.compress(records),
        "shards/a/0.jsonl.zst": zstd.compress(records),
    }
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    with zipfile.ZipFile(folder / "text8.zip", "w") as archive:
        archive.writestr("text8", next(texts))
    recipe = re.search(r"^demo:.*?gzattn (train.*?[^\\])$", MAKEFILE, re.MULTILINE | re.DOTALL)[1]
    with contextlib.chdir(folder):
        run(*commands("sh", recipe))
    return folder


@pytest.fixture
def clone(after_the_demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(after_the_demo, tmp_path / "clone"))


@every_page
@pytest.mark.slow
def test_the_examples_work(page, clone):
    follow(page)


def anchors(page):
    """As GitHub makes them."""
    found = []
    for opening, heading in itertools.pairwise(tokens(page)):
        if opening.type == "heading_open":
            text = "".join(part.content for part in heading.children)
            found.append(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-"))
    return {*found, *(f"{name}-{n}" for name in found for n in range(1, found.count(name)))}


def broken_links(page):
    parts = [part for token in tokens(page) for part in token.children or ()]
    for link in filter(None, (part.attrs.get("href") or part.attrs.get("src") for part in parts)):
        url = urlsplit(link)
        target = page.parent / unquote(url.path) if url.path else page
        if url.scheme:
            continue
        if not target.exists() or (url.fragment and unquote(url.fragment) not in anchors(target)):
            yield link


@every_page
def test_the_links_resolve(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize(
    ("language", "code", "complaint"),
    [
        ("sh", "gzattn train --out runs/demo", "refused"),
        ("sh", "torchrun -m gzattn train --out run --stesp 1", "refused"),
        ("sh", "cd tests\npython -m gone", "no module"),
        ("sh", "A=1 python benchmarks/gone.py", "no script"),
        ("sh", "make gone", "no target"),
        ("python", "print(1 + 1)  # 3", "'2'"),
    ],
)
def test_a_faulty_example_is_noticed(clone, language, code, complaint):
    Path("page.md").write_text(f"```{language}\n{code}\n```\n")
    with pytest.raises(AssertionError, match=complaint):
        follow(Path("page.md"))


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `a`, b\n\n[.](#the-a-b) [.](page.md#c)\n\n|a|\n|-|\n|![.](gone.png)|\n")
    assert list(broken_links(page)) == ["page.md#c", "gone.png"]


def public_names(model):
    public = {"model.generate": model.generate}
    for module in (gzattn, gzattn.nn, gzattn.hf, gzattn.llama):
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return public


def test_the_api_page_has_every_public_name(after_the_demo):
    listed = {path.rpartition(".")[2] for path in re.findall(r"::: (\S+)", API)}
    public = public_names(gzattn.load(after_the_demo / "runs" / "demo"))
    assert listed == {name.rpartition(".")[2] for name in public}
    source = "".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    names = {*re.findall(r"GZATTN_[A-Z_]+", source), *_COMMANDS}
    assert [name for name in names if f"`{name}`" not in API] == []


def test_the_manual_stays_short():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    assert sum(len(page.read_text("utf-8").split()) for page in pages) < 15_000
