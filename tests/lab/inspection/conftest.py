import os
import shutil

import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="text.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def marked_up(save):
    """A file whose name and text are full of markup, TeX and escape codes."""
    line = (
        '</script><script>document.title="ran"</script><!-- <img src=x> &amp; $\\frac{a$ '
        "${name} $data [bold]b[/bold] \x1b[31mred\x1b[0m \u202eback 日本語 😀 café\n"
    )
    return save(line * 5, "<i>$x_{$ [red]\x1b[31m.txt")


@pytest.fixture
def page(cli, tmp_path):
    def write(source, *flags):
        out = tmp_path / "page.html"
        assert cli("inspect", source, "--out", out, *flags)[0] == 0
        return out

    return write


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("google-chrome")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=path, args=offline)


@pytest.fixture
def browse(browser):
    """Open a file in a tab. An error of its script, or a breach of its policy, fails the test."""
    tabs, errors = [], []

    def load(path, **device):
        tabs.append(tab := browser.new_page(**device))
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("console", lambda line: line.type == "error" and errors.append(line.text))
        tab.goto(path.as_uri())
        return tab

    yield load
    for tab in tabs:
        tab.close()
    assert errors == []
