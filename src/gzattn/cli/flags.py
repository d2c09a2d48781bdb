"""Flags made from a Schema."""

import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any, TypeVar

from cyclopts import Group, Parameter

from gzattn.schema import Options, Schema, Setting, Texts

F = TypeVar("F", bound=Callable[..., None])

SEVERAL = Parameter(consume_multiple=True)  # the flag takes every value that follows it


def flags(
    *schemas: type[Schema], but: Collection[str] = (), presets: bool = False
) -> Callable[[F], F]:
    """Gives a command a flag for each setting. Its `**settings` receives those that were given.

    With `presets`, the command has other defaults than the schema, so --help shows none.
    """

    def decorate(command: F) -> F:
        *own, _ = inspect.signature(command).parameters.values()
        by_name: dict[str, Setting] = {}
        for spec in (spec for schema in schemas for spec in schema.specs().values()):
            by_name.setdefault(spec.name, spec)  # of two with one name, the first counts
        specs = by_name.values()
        sections = dict.fromkeys(s.section for s in specs if s.section != Options.SECTION)
        groups = {name: Group(name, sort_key=n) for n, name in enumerate(sections, 1)}
        own += [_flag(s, groups.get(s.section), not presets) for s in specs if s.name not in but]
        vars(command)["__signature__"] = inspect.Signature(own)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
        return command

    return decorate


def _flag(spec: Setting, group: Group | None, with_default: bool) -> inspect.Parameter:
    """Without a `group` it is an option, which no preset or file sets, so nothing is to undo."""
    several = spec.kind == Texts
    kind: Any = list[str] if several else spec.kind
    options = Parameter(
        help=spec.described,
        group=group or Options.SECTION,
        negative=None
        if kind is bool and (group or spec.default is None)
        else (),  # None adds --no-NAME
        consume_multiple=several,
        show_default=(with_default or not group) and bool(spec.default),
    )
    annotation = Annotated[kind | None, options]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(spec.name, keyword, default=spec.default, annotation=annotation)
