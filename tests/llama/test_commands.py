"""gzattn llama, serve and check, with the real programs and the real client."""

import contextlib
import itertools
import json
import os
import platform
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import huggingface_hub
import llama_cpp
import openai
import pytest
import torch
from llama.support import text
from llama_cpp import Llama
from samples import prose

import gzattn
from gzattn.attention.work import counting
from gzattn.errors import GzattnError
from gzattn.llama.checking import Subject
from gzattn.llama.models import Model
from gzattn.llama.rewinding import RewindingLlama

COMMAND = [str(Path(sys.executable).with_name("gzattn"))]
DOCUMENT = prose(2600).decode()


def run(*words, **options):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, **options)


def program(name):
    """On x86, CI installs llama.cpp, and there a missing program is a failure."""
    if not (path := shutil.which(name)):
        installed = os.environ.get("CI") and platform.machine() == "x86_64"
        (pytest.fail if installed else pytest.skip)(f"needs {name}")
    return path


@contextlib.contextmanager
def serving(log, *words):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with log.open("w") as file:
        words = map(str, [*COMMAND, *words, "--port", port])
        server = subprocess.Popen(list(words), stdout=file, stderr=file)
    client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="key", max_retries=0)
    try:
        while True:
            assert server.poll() is None, log.read_text()
            with contextlib.suppress(openai.APIError):
                client.models.list()
                break
            time.sleep(0.1)
        yield client
    finally:
        server.send_signal(signal.SIGINT)
        server.wait()
    assert server.returncode in (0, 130)


def ask(client, question, document=DOCUMENT, **options):
    messages = [{"role": "user", "content": f"{document}\n{question}"}]
    return client.chat.completions.create(
        model="any", messages=messages, max_tokens=6, temperature=0, **options
    )


def test_arguments_and_the_exit_status_pass_through():
    words = ["--help", "--", "--prompt", "-x", "--version", "a b", "", "--open-share=3"]
    script = 'printf "%s\\n" "$GZATTN_LLAMA" "$@"; exit 7'
    done = run("llama", "--dense-start", 9, "--open-share=0.5", "sh", "-c", script, "sh", *words)
    settings, *given = done.stdout.splitlines()
    assert (done.returncode, given) == (7, words) and settings.endswith(f" 9 {(0.5).hex()}")
    assert done.stderr.startswith("warning: sh is not linked to llama.cpp's shared libraries")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGPIPE])
def test_signals_pass_through(number):
    assert run("llama", "sh", "-c", f"kill -{int(number)} $$").returncode == -number


@pytest.mark.parametrize("command", ["llama", "serve"])
def test_it_starts_without_pytorch(command):
    done = run(command, "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert "--open-share" in done.stdout and "cyclopts" in done.stderr
    assert not re.search(r"\btorch\b", done.stderr)


def test_a_program_of_ones_own(gguf_file, tmp_path):
    (tmp_path / "main.c").write_text(
        "#include <llama.h>\n"
        "int main(int count, char** words) {\n"
        "  llama_backend_init();\n"
        "  void* model = llama_model_load_from_file(words[1], llama_model_default_params());\n"
        "  void* context = llama_init_from_model(model, llama_context_default_params());\n"
        "  return llama_decode(context, llama_batch_get_one(&count, 1));\n"
        "}"
    )
    package = Path(llama_cpp.__file__).parent
    words = ["cc", "main.c", f"-I{package.parent}/include", f"-L{package}/lib", "-lllama"]
    subprocess.run([*words, f"-Wl,-rpath,{package}/lib"], cwd=tmp_path, check=True)
    done = run("llama", tmp_path / "a.out", gguf_file())
    assert done.returncode == 0 and "warning: " not in done.stderr
    assert done.stderr.count("gzattn: ") == done.stderr.count("gzattn: active") == 1


def test_llama_perplexity(gguf_file, tmp_path):
    (tmp_path / "text").write_bytes(prose(3000))
    words = [program("llama-perplexity"), "-m", gguf_file(), "-f", tmp_path / "text", "-c", 1400]
    words += ["--chunks", 1, "-t", 1]

    def perplexity(*before):
        command = [*map(str, [*before, *words])]
        for _ in range(8):  # on a busy machine, the program can end before its log is written
            done = subprocess.run(command, capture_output=True, text=True, check=True)
            if found := re.search(r"PPL = ([\d.]+)", done.stderr + done.stdout):
                break
        assert done.stderr.count("gzattn: ") == done.stderr.count("gzattn: active") == bool(before)
        return float(found[1])

    stock = perplexity()
    ours = [*COMMAND, "llama", "--dense-start", 0, "--open-share"]
    assert perplexity(*ours, 1e-30) == pytest.approx(stock, rel=1e-3)
    assert perplexity(*ours, 0.5) != pytest.approx(stock, rel=1e-3)


def test_llama_bench(gguf_file):
    words = ["llama", program("llama-bench"), "-m", gguf_file(), "-p", 600, "-n", 2, "-r", 1]
    done = run(*words, "-t", 1, "-fa", "0,1", "-o", "json")
    assert len(json.loads(done.stdout)) == 4
    assert done.stderr.count("gzattn: active") == done.stderr.count("flash attention is off") == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of plain completions
def test_llama_server_with_busy_slots(gguf_file, tmp_path):
    """Each user's answer is the one that they get alone, from a cache that nobody has used."""
    words = ["llama", "--dense-start", 0, program("llama-server"), "-m", gguf_file(), "-t", 1]
    documents = [prose(1100 + 50 * n, 2000 * n).decode() for n in range(4)]

    def complete(document, cached=True):
        options = {"max_tokens": 4, "temperature": 0, "extra_body": {"cache_prompt": cached}}
        options["logit_bias"] = dict.fromkeys(map(str, [0, 1, 2, *range(131, 259)]), -100)  # ASCII
        return client.completions.create(model="any", prompt=document, **options).choices[0].text

    with serving(log := tmp_path / "log", *words) as client:
        alone = [complete(document, cached=False) for document in documents]
        for _ in range(2):
            assert list(ThreadPoolExecutor(4).map(complete, documents)) == alone
    assert len(set(alone)) == 4 and log.read_text().count("gzattn: ") == 1


def test_serve(gguf_file, tmp_path, monkeypatch):
    # The server's own process notes how many tokens it evaluates.
    (tmp_path / "sitecustomize.py").write_text(
        "import llama_cpp\n"
        "plain = llama_cpp.Llama.eval\n"
        "llama_cpp.Llama.eval = lambda m, ids: (print('eval', len(ids), flush=True), plain(m, ids))"
    )
    for name, value in {"PYTHONPATH": tmp_path, "HOST": "0.0.0.0", "CONFIG_FILE": "gone"}.items():
        monkeypatch.setenv(name, str(value))
    words = ["serve", gguf_file(), "--threads", 1, "--api-key", "key", "--cache-type", "q8_0"]
    with serving(log := tmp_path / "log", *words) as client:
        assert ask(client, "Who?").usage.prompt_tokens > len(DOCUMENT)
        assert list(ask(client, "Where?", stream=True))[-1].choices[0].finish_reason
        with pytest.raises(openai.BadRequestError, match="8192"):
            ask(client, "Why?", 4 * DOCUMENT)
        with pytest.raises(openai.AuthenticationError):
            client.with_options(api_key="other").models.list()
        with pytest.raises(openai.BadRequestError):
            client.models.list(extra_headers={"Host": "example.org"})
        page = client.models.with_raw_response.list(extra_headers={"Origin": "http://example.org"})
        assert "access-control-allow-origin" not in page.headers
    first, *later = map(int, re.findall(r"eval (\d+)", said := log.read_text()))
    assert first > len(DOCUMENT) and 1 < max(later) < 30
    assert said.count("gzattn: active") == 1 and "http://127.0.0.1:" in said


def test_a_recurrent_model_reads_a_document_once(gguf_file):
    options = {"n_ctx": 4096, "n_threads": 1, "n_threads_batch": 1, "verbose": False}
    ours, fresh = (kind(str(gguf_file("lfm2")), **options) for kind in (RewindingLlama, Llama))
    sizes, evaluate = [], ours.eval
    ours.eval = lambda ids: (sizes.append(len(ids)), evaluate(ids))
    book = text(2000)
    for prompt, most in [
        (book + text(20, 1), 2020),
        (book + text(200, 2), 244),
        (book + text(9, 3), 53),
        (book + text(9, 3), 53),
        (book[:1900] + text(9, 4), 401),
        (text(99, 5), 99),
    ]:
        sizes.clear(), fresh.reset()
        wanted, got = (list(itertools.islice(x.generate(prompt, temp=0), 6)) for x in (fresh, ours))
        assert got == wanted and sum(sizes) == most + 5


def test_check(cli, gguf_file, tmp_path):
    (book := tmp_path / "book.txt").write_bytes(prose(9000))
    words = ["check", gguf_file(), book, "--tokens", 2048, "--passages", 1, "--threads", 1]

    def report(*more):
        status, out, err = cli(*words, "--json", *more)
        assert status == (json.loads(out)["kept"] is False), err
        return json.loads(out)

    dense, coarse = report("--dense-start", 4096), report("--dense-start", 700, "--open-share", 0.5)
    assert max(dense["kl"], dense["recall_kl"], dense["verbatim_recall_kl"]) < 1e-4
    assert (dense["work"], dense["work_last"]) == pytest.approx((1, 1))
    assert coarse["kl"] > 1e-3 and 0.1 < coarse["work_last"] < coarse["work"] < 0.9
    assert coarse["stock_recall"] == dense["stock_recall"] and coarse["decode_speedup"] > 0
    assert dense["stays_dense"] and dense["enable"] == "gzattn.llama.enable(dense_start=4096)"
    plain = report("--dense-start", 4096, "--plain", "--only", "quality")
    assert dense["setup"]["chat"] and plain["stock_perplexity"] != dense["stock_perplexity"]
    searched = report("--dense-start", 0, "--only", "quality", "--max-kl", 1000)
    assert searched["settings"]["open_share"] == 0.4
    status, table, _ = cli(*words)
    assert status == 0 and "KL at the answers, same words" in table


def test_the_work_is_counted_as_for_transformers(gguf_file):
    """With every cluster open, it does not depend on the keys."""
    side = Subject(Model(str(gguf_file())), 1).side({"open_share": 1e-30, "dense_start": 600}, 1200)
    ours = side.count([5, 6] * 400, side.feed([7] * 400).cache).work
    cache, x = (
        gzattn.Cache("auto", 4, open_share=1e-30, dense_start=600),
        torch.randn(1, 4, 1200, 64),
    )
    with counting() as records:
        cache.attention(0, *(part.half() for part in (x / 9, x[:, :2], x[:, :2])))
    assert ours.tolist() == pytest.approx(torch.cat(records, 2).mean((0, 1))[400:].tolist(), 0.01)


def test_a_mistake_gets_one_line(cli, gguf_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text.gguf").write_text("text")
    Path("short.gguf").write_bytes(gguf_file().read_bytes()[:-999])
    Path("header.gguf").write_bytes(gguf_file().read_bytes()[:99])
    for words, complaint in [
        (["llama", "no-such-program"], "not a program"),
        (["llama", "--open-share", 2, "sh"], "open_share must be"),
        (["serve", "gone.gguf"], "does not exist"),
        (["serve", "models/gone.gguf"], "does not exist"),
        (["serve", "text.gguf"], "not a GGUF file"),
        (["serve", "."], "not a GGUF file"),
        (["serve", "short.gguf"], "cut short"),
        (["serve", "header.gguf"], "cut short"),
        (["serve", gguf_file(), "--context", 9000], "at most 8,192 tokens"),
        (["serve", gguf_file(dim=80), "--cache-type", "q8_0"], "cannot make the cache"),
        (
            ["check", shutil.copy(gguf_file(), "blob"), "--method", "lz"],
            "--method is for transformers",
        ),
        (["check", gguf_file(), "--dtype", "bf16"], "--dtype is for transformers"),
        (["check", gguf_file(), "--tokens", 9000], "at most 8,192 tokens"),
    ]:
        status, _, error = cli(*words)
        assert status == 1 and complaint in error.splitlines()[-1], (words, error)


def test_a_name_on_the_hub(gguf_file, tmp_path, monkeypatch):
    files = ["a-Q8_0.gguf", "a-f16.gguf", "a-bf16.gguf", "mmproj-Q8_0.gguf", "README.md"]
    files += [f"big/a-Q2_K-0000{n}-of-00002.gguf" for n in (2, 1)]
    fetched = []

    def download(_, allow_patterns):
        fetched[:] = allow_patterns
        for name in allow_patterns:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            shutil.copy(gguf_file(), tmp_path / name)
        return tmp_path

    monkeypatch.setattr(huggingface_hub, "list_repo_files", lambda _: files)
    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    for tag, expected in [("", files[:1]), (":F16", files[1:2]), (":q2_k", files[:-3:-1])]:
        assert Model(f"owner/a-GGUF{tag}").path == tmp_path / expected[0] and fetched == expected
    with pytest.raises(GzattnError, match=r"after a colon: a-Q8_0\.gguf, a-bf16"):
        Model("owner/a-GGUF:Q5_K")
    files = ["model.safetensors"]
    with pytest.raises(GzattnError, match="has no GGUF file"):
        Model("owner/a")
    files = None  # the hub cannot be reached, and the files are cached
    monkeypatch.setattr(huggingface_hub, "list_repo_files", lambda _: iter(files))
    assert Model("owner/a-GGUF").path.name == "a-Q8_0.gguf"
