"""From what a user names to the files that will be read, each with its part in training."""

import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from gzattn.errors import GzattnError
from gzattn.lm.data import naming, stdin
from gzattn.lm.data.archives import Member, list_members
from gzattn.lm.data.cache_folder import memoized
from gzattn.lm.data.options import ReadOptions
from gzattn.lm.data.patterns import EXCLUDED, IGNORED, Patterns, compiled
from gzattn.lm.data.sources import Listing, Skipped, SourceFile, absolute, expand, is_hidden, walk


def find_files(sources: Sequence[str | Path], options: ReadOptions) -> Listing:
    """The files in the order of `sources`, and by name inside each. A file counts once."""
    if isinstance(sources, str | Path):
        sources = [sources]
    if not sources:
        raise GzattnError("no data given: name at least one file or folder")
    sources = [stdin.saved(str(source)) for source in sources]
    files, skipped, loose, seen = [], [], [], set[str]()
    for source in sources:
        start, matches = expand(source)
        exclude, named = _excluding(start, options), matches == [Path(os.path.expanduser(source))]
        for match in matches:
            if match.is_dir():
                found = _walk_folder(match, start, exclude, seen)
            else:
                found = walk(match, start, exclude, None, seen)
                found.files[:] = [replace(file, named=named) for file in found.files]
                loose += found.files
            files += found.files
            skipped += found.skipped
    tree = set(loose if naming.is_source_tree(loose, False) else ())  # `src/*.py`
    files = naming.with_roles([replace(f, in_tree=True) if f in tree else f for f in files])
    listing = Listing(sources, _with_members(files, skipped), skipped)
    _select(listing, options)
    return listing


def _excluding(start: Path, options: ReadOptions) -> Patterns:
    compiled(options.exclude, "--exclude")  # unlike a line of a .gitignore, a bad one stops
    return Patterns().adding(start, [pattern.removeprefix("./") for pattern in options.exclude])


def _walk_folder(top: Path, start: Path, exclude: Patterns, seen: set[str]) -> Listing:
    """A program's .gitignore lists its litter. Elsewhere it may list the very data."""
    in_git = (top / ".git").exists() or (top / ".gitignore").exists()
    inherited = Patterns.above(absolute(top))
    found = walk(top, start, exclude, inherited, visited := set(seen))
    tree = naming.is_source_tree(found.files, in_git or bool(inherited.lists))
    if not tree or sum(naming.is_code(file.path) for file in found.files) < 2:
        if inherited.lists:
            found = walk(top, start, exclude, Patterns(), visited := set(seen))
        if all(map(naming.is_metadata, found.files)):
            found = walk(top, start, exclude, None, visited := set(seen))
        tree = naming.is_source_tree(found.files, in_git)
        found.skipped[:] = (_weighed(x.name) if x.reason == IGNORED else x for x in found.skipped)
    seen |= visited
    return found._replace(files=[replace(file, in_tree=tree) for file in found.files])


def _weighed(ignored: str) -> Skipped:
    paths = Path(ignored), *Path(ignored).rglob("*")
    size = sum(path.stat().st_size for path in paths if path.is_file())
    return Skipped(ignored, f"{IGNORED}; name it to read it", size * (size > naming.LITTLE_DATA))


def _with_members(files: list[SourceFile], skipped: list[Skipped]) -> list[SourceFile]:
    """Puts its members in the place of each archive. Those in a source tree are fixtures."""
    data = [file for file in files if not file.in_tree]
    try:
        members = memoized(
            [file.state for file in data],
            lambda: {str(f.path): m for f in data if (m := list_members(f)) is not None},
        )
    except OSError as error:
        raise GzattnError(f"cannot read {error.filename}: {error.strerror}") from error
    found = ((file, members.get(str(file.path))) for file in files)
    return [x for file, m in found for x in ([file] if m is None else _inside(file, m, skipped))]


def _inside(archive: SourceFile, members: list[Member], skipped: list[Skipped]) -> list[SourceFile]:
    """The archive as if it were a folder. Of two members with one name the later counts."""
    files, hidden = [], {}
    by_parts = {
        tuple(p for p in name.replace("\\", "/").split("/") if p.strip(".")): (size, position)
        for name, size, position in members
    }
    for parts, (size, position) in sorted(by_parts.items()):
        name = "/".join([archive.name, *parts])
        if depth := next((i for i, part in enumerate(parts, 1) if is_hidden(part)), 0):
            hidden["/".join([archive.name, *parts[:depth]])] = "hidden"
        elif size < 0 or not parts:
            skipped.append(Skipped(name, "a link or device in an archive"))
        else:
            path = archive.path.joinpath(*parts)
            file = SourceFile(name, path, archive.path, archive.start, size, archive.times)
            files.append(replace(file, archive=archive, position=position))
    skipped += (Skipped(*entry) for entry in hidden.items())
    if naming.is_source_tree(files, any(name.endswith("/.gitignore") for name in hidden)):
        files = [replace(file, in_tree=True) for file in files]
    if archive.role != "train":
        return [replace(file, role=archive.role) for file in files]
    return naming.with_roles(files)


def _also_unpacked(files: list[SourceFile]) -> Iterator[SourceFile]:
    """Members that are among `files` again, where `unzip` or a file manager would put them."""
    on_disk = {(file.path, file.size) for file in files if not file.archive}
    for file in files if on_disk else ():
        if file.archive:
            beside, inner = file.archive.path.parent, file.path.relative_to(file.archive.path)
            folders = beside, beside / file.archive.path.stem.removesuffix(".tar")
            if any((folder / inner, file.size) in on_disk for folder in folders):
                yield file


def _select(listing: Listing, options: ReadOptions) -> None:
    include = compiled(options.include, "--include")
    exclude = functools.cache(lambda start: _excluding(start, options))

    def reason(file: SourceFile) -> str | None:
        starts = [file.start, *([file.archive.path] if file.archive else [])]
        names = [file.path.relative_to(start).as_posix() for start in starts]
        if file.archive and any(exclude(up).covers(file.path, False, up) for up in starts):
            return EXCLUDED
        return None if any(map(include.match_file, names)) or not include else "not in --include"

    def leave_out(reasons: dict[SourceFile, str | None]) -> None:
        listing.skipped.extend(Skipped(file.name, why) for file, why in reasons.items() if why)
        listing.files[:] = [file for file in listing.files if not reasons.get(file)]

    if options.include or options.exclude:
        leave_out({file: reason(file) for file in listing.files})
    leave_out(dict.fromkeys(_also_unpacked(listing.files), "lies unpacked beside its archive"))
    # A name is a wish to read the file, unless it comes from the shell's `data/*`.
    named = {absolute(source) for source in listing.sources}
    about = [
        file
        for file in naming.metadata_files(listing.files)
        if not file.named or all(p in named or is_hidden(p.name) for p in file.root.iterdir())
    ]
    leave_out(dict.fromkeys(about, "describes the data set"))
