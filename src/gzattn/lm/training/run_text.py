"""The text of a run: what was piped into it, and finding the same text again."""

import shutil
from pathlib import Path

from gzattn.errors import GzattnError
from gzattn.files import replacing
from gzattn.lm.data import ReadOptions, Splits, open_splits
from gzattn.lm.data.cache import Progress
from gzattn.lm.data.held_out import packed
from gzattn.lm.data.splits import packed_splits
from gzattn.lm.data.stdin import COPY_SUFFIX
from gzattn.lm.training.checkpoint import Header
from gzattn.lm.training.settings import PATH_SETTINGS, Settings, Sources

FROM_WEIGHTS = "to go on from the run's weights with other text, start a new run with --init"


def _piped(settings: Settings) -> list[Path]:
    paths = (*settings.data, *settings.validation)
    return [Path(path) for path in paths if path.endswith(COPY_SUFFIX)]


def with_own_copies(settings: Settings, run: Path) -> Settings:
    """Piped text is read from the run's folder if it is there, wherever that has moved."""
    copies = {str(path): run.absolute() / path.name for path in _piped(settings)}
    own = {path: str(copy) for path, copy in copies.items() if copy.is_file()}
    moved = {key: [own.get(path, path) for path in getattr(settings, key)] for key in PATH_SETTINGS}
    return Settings.from_flat(settings.flat() | moved)


def keep_piped(settings: Settings, run: Path) -> None:
    for path in _piped(settings):
        if path.is_file() and not (run / path.name).exists():
            with replacing(run / path.name, ".saving", private=True) as draft:
                shutil.copyfile(path, draft)


def drop_other_copies(settings: Settings, run: Path) -> None:
    """Those of a run that this one has replaced."""
    for path in run.glob(f"*{COPY_SUFFIX}"):
        if path.name not in (own.name for own in _piped(settings)):
            path.unlink()


def open_text(settings: Settings, progress: Progress | None, old: Header | None = None) -> Splits:
    """If the sources of `old` now give other text or none, its packed corpus stands in."""
    same = old is not None and old.settings.part(Sources) == settings.part(Sources)
    for digest in old.digests if old else ():
        packed(digest)  # now in use, so that packing the files does not push it out of the cache
    try:
        options = settings.part(ReadOptions)
        splits = open_splits(settings.data, options, settings.validation, progress)
    except GzattnError as error:
        if not (old and same):
            raise
        if found := packed_splits(*old.digests):
            return found
        raise GzattnError(f"{error}; {FROM_WEIGHTS}") from error
    if old and same and splits.digests != old.digests:
        return packed_splits(*old.digests) or splits
    return splits
