"""A corpus of source code that anyone can rebuild: this Python's standard library.

    python benchmarks/source_corpus.py FOLDER

It fills FOLDER/train, FOLDER/validation and FOLDER/test. A hash of its name sends each top-level
package or module to one of them whole, so that near-copies within a package stay together.
"""

import argparse
import platform
import shutil
import sysconfig
import zlib
from collections import Counter
from pathlib import Path

# Not every installation has the tests, and the others are generated or not part of Python.
LEFT_OUT = {
    "test",
    "tests",
    "idle_test",
    "site-packages",
    "dist-packages",
    "encodings",
    "pydoc_data",
}
SPLITS = ("test", "validation", *["train"] * 8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    out, root = parser.parse_args().folder, Path(sysconfig.get_path("stdlib"))
    sizes: Counter[str] = Counter()
    for path in sorted(root.glob("**/*.py")):
        parts = path.relative_to(root).parts
        if LEFT_OUT.intersection(parts) or parts[0].startswith(("_sysconfig", "config-")):
            continue
        package = parts[0].removesuffix(".py").removeprefix("_py").strip("_")
        split = SPLITS[zlib.crc32(package.encode()) % len(SPLITS)]
        (out / split).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, out / split / (".".join(parts) + ".txt"))
        sizes[split] += path.stat().st_size
    shown = ", ".join(f"{split} {size:,} bytes" for split, size in sizes.items())
    print(f"Python {platform.python_version()}: {shown}")


if __name__ == "__main__":
    main()
