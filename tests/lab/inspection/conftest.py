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
