"""git is the reference for which files a .gitignore leaves."""

import os
import random
import shutil
import subprocess

import pytest
from lm.data.support import documents, zipped

from gzattn.lm.data import ReadOptions
from gzattn.lm.data.listing import find_files

TREES = 60
NAMES = ["a", "b", "ab", "a.py", "b.py", "1.log", "A b", "é.py", "#a", "!a", "[a]", "a "]
GLOBS = [
    *["*", "*", "**", "**", "*.py", "*.log", "a*", "?", "?og", "*b*"],
    *["[ab]", "[!a]*", "[^b]b", "[a-c]*", "[]a]", "[a"],
    *[r"\#a", r"\!a", r"\[a\]", "a\\", "a[b-a]x"],
]


def pattern(draw):
    body = "/".join(draw.choices(NAMES[:6] * 3 + NAMES + GLOBS, k=draw.choice([1, 1, 1, 2, 3])))
    return draw.choice(["", "", "/", "!", "!", "!/"]) + body + draw.choice(["", "", "/", " ", "\r"])


def grow(write, folder, draw, depth):
    if depth == 2 or draw.random() < 0.3:
        start = draw.choice([[], [], ["*", "!*/"], ["/*"], ["a/**"], ["a/*"]])
        write(f"{folder}/.gitignore", "\n".join(start + [pattern(draw) for _ in range(5)]))
    for name in draw.sample(NAMES, 5):
        if depth and draw.random() < 0.5:
            grow(write, f"{folder}/{name}", draw, depth - 1)
        else:
            write(f"{folder}/{name}", "x")


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_generated_trees_give_what_git_gives(write):
    draw = random.Random(0)
    for tree in range(TREES):
        grow(write, f"d/{tree}", draw, 2)
    write("d/main.py", "x")
    write("d/.gitignore", "link/")
    os.symlink(write("elsewhere/a", "x").parent.absolute(), "d/link")
    alone = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    subprocess.run(["git", "init", "-q", "d"], check=True, env=alone)
    command = ["git", "ls-files", "-z", "--others", "--exclude-per-directory=.gitignore"]
    listed = os.fsdecode(subprocess.check_output(command, cwd="d", env=alone)).split("\0")
    expected = {name for name in listed[:-1] if not name.endswith(".gitignore")}
    found = {file.name[2:] for file in find_files(["d"], ReadOptions()).files}
    assert len(expected) > 300 and found == expected - {"link"} | {"link/a"}


def test_a_checkout_inside_another_has_its_own_lists(write):
    for name in ["a.py", "b.py", "a.log", ".git/HEAD", "inner/.git/HEAD", "inner/b.log"]:
        write(f"d/{name}", name)
    write("d/.gitignore", "*.log")
    assert documents("d") == [b"a.py", b"b.py", b"inner/b.log"]


def test_exclude_negates_as_git_does(write):
    members = {name: name for name in ["a.txt", "in/b.txt", "in/c.log", "out/d.txt"]}
    for name in members:
        write(f"d/{name}", name)
    for source in ["d", "d/**/*.*", write("d.zip", zipped(members))]:
        kept = documents(source, exclude=["*", "!*/", "!*.txt", "!d.zip", "out"])
        assert kept == [b"a.txt", b"in/b.txt"]
