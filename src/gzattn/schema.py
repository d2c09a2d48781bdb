"""Settings that state their type, default, limits and help once.

Python calls, flags, TOML files and checkpoints all derive from these declarations. What a stored
file implies for a setting that it lacks is in `lm/training/migration.py`.
"""

import dataclasses
import difflib
import functools
import os
import sys
import typing
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self, TypeVar

import msgspec
import numpy as np

from gzattn.errors import GzattnError

T = TypeVar("T")
S = TypeVar("S", bound="Schema")

Texts = tuple[str, ...]
MAX_INT = 2**63 - 1

_KINDS = {int: "an integer", float: "a number", bool: "true or false", str: "a string"}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def setting(default: T, help: str, choices: Collection[str] = (), /, **bounds: float) -> T:
    """A field of a Schema. `bounds` are ge, gt, le and lt; `choices` may be a growing registry."""
    about = {"help": help, "choices": choices, "bounds": bounds}
    return dataclasses.field(default=default, metadata=about)


@dataclass(frozen=True)
class Setting:
    """What a Schema declares about one of its fields."""

    name: str
    kind: Any  # as a file or a flag gives it
    default: Any
    section: str
    help: str
    choices: Collection[str]
    bounds: dict[str, float]

    @property
    def described(self) -> str:
        """The help, with the choices and with what a registry says of each."""
        known: Any = self.choices
        known = known if isinstance(known, Mapping) else dict.fromkeys(known)
        named = [f"{n} ({x.help})" if hasattr(x, "help") else n for n, x in known.items()]
        return f"{self.help} One of {', '.join(named)}." if named else self.help

    def check(self, value: Any) -> Any:
        """`value` as the setting's type, or an error that states the rule."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if self.kind == Texts:
            items = value if isinstance(value, list | tuple) else [value]
            value = [os.fspath(x) if isinstance(x, os.PathLike) else x for x in items]
        if self.choices and value not in tuple(self.choices):
            known = ", ".join(self.choices)
            raise GzattnError(f"unknown {self.name} {value!r}: choose from {known}")
        try:
            return msgspec.convert([value], self._holder).value
        except msgspec.ValidationError as error:
            raise GzattnError(f"{self.name} must be {self._rule(value)}, not {value!r}") from error

    @functools.cached_property
    def _holder(self) -> Any:
        """msgspec compiles a Struct once, but would read a bare annotation at every call."""
        kind: Any = self.kind
        bounds: dict[str, Any] = self.bounds
        if kind == Texts:
            kind = tuple[Annotated[str, msgspec.Meta(min_length=1)], ...]
        elif kind is float and self.default is not None and not bounds.keys() & {"le", "lt"}:
            bounds = bounds | {"le": sys.float_info.max}  # refuses infinity, as JSON does
        kind = Annotated[kind, msgspec.Meta(**bounds)]
        return msgspec.defstruct("Holder", [("value", kind)], array_like=True)

    def _rule(self, value: Any) -> str:
        if type(value) is not self.kind and (self.kind, type(value)) != (float, int):
            return _KINDS.get(self.kind, "a path or name, or a list of them")
        if self.bounds.keys() == {"ge", "le"}:
            return "between {ge:,} and {le:,}".format(**self.bounds)
        return " and ".join(f"{_BOUNDS[key]} {n:,}" for key, n in self.bounds.items()) or "finite"


@dataclass(frozen=True)
class Schema:
    """A frozen dataclass of `setting` fields, checked when it is made. Schemas inherit to merge."""

    SECTION: ClassVar[str]  # the heading of a class's own settings in --help

    def __post_init__(self) -> None:
        """A subclass that has rules between its settings calls this first."""
        for name, spec in self.specs().items():
            value = vars(self)[name]
            if value is None and spec.default is None:
                continue
            if not (callable(value) and spec.kind is not self._hints()[name]):  # `str | function`
                vars(self)[name] = spec.check(value)

    @classmethod
    @functools.cache
    def _hints(cls) -> dict[str, Any]:
        return typing.get_type_hints(cls)

    @classmethod
    @functools.cache
    def specs(cls) -> dict[str, Setting]:
        specs = {}
        for field in dataclasses.fields(cls):
            name, kind = field.name, cls._hints()[field.name]
            if typing.get_origin(kind) is not tuple:
                kind = next(iter(typing.get_args(kind)), kind)  # a union's first type is stored
            owner: Any = next(base for base in reversed(cls.__mro__) if name in vars(base))
            specs[name] = Setting(name, kind, field.default, owner.SECTION, **field.metadata)
        return specs

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Some settings, as a file gives them: each is checked, but not how they fit together."""
        specs, values = cls.specs(), {}
        for name, value in given.items():
            if name not in specs:
                close = difflib.get_close_matches(name.lower(), specs, n=1)
                remedy = f"did you mean {close[0]}?" if close else "see `gzattn train --help`"
                raise GzattnError(f"unknown setting {name!r}: {remedy}")
            if specs[name].kind is int and type(value) is float and value.is_integer():
                value = int(value)  # steps = 2e4
            values[name] = specs[name].check(value)
        return values

    @classmethod
    def from_flat(cls, flat: Mapping[str, Any]) -> Self:
        return cls(**cls.checked(flat))

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `values` that are settings of this class."""
        specs = cls.specs()
        return {name: value for name, value in values.items() if name in specs}

    def flat(self) -> dict[str, Any]:
        return self.among(vars(self))

    def part(self, schema: type[S]) -> S:
        """Only the settings of one of the classes that this one merges."""
        return schema(**schema.among(vars(self)))


class Options(Schema):
    """The settings of one call, which no file stores. Those that may be absent default to None."""

    SECTION = "Parameters"

    @classmethod
    def take(cls, values: dict[str, Any]) -> Self:
        """From those of `values` that are options of this class, which it removes."""
        return cls(**{name: values.pop(name) for name in cls.among(values)})
