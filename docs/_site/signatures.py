"""An extension for Griffe, which reads the API from the source for the site."""

import inspect
import pkgutil
import re

import griffe

GROUP = re.compile(r"^    \w+(, \w+)+:", re.MULTILINE)


class Signatures(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Griffe takes one name for each argument, and some of ours are described together."""
        if obj.docstring:
            obj.docstring.value = GROUP.sub(
                lambda names: "    " + names[0].lstrip().replace(" ", "\xa0"), obj.docstring.value
            )

    def on_function_instance(self, *, func, **_):
        """Shows a default such as `MaskConfig.window` as its value."""
        named = [p for p in func.parameters if isinstance(p.default, griffe.ExprAttribute)]
        if named:
            owner = func.path.removeprefix(func.module.path + ".")
            given = inspect.signature(pkgutil.resolve_name(f"{func.module.path}:{owner}"))
            for parameter in named:
                parameter.default = repr(given.parameters[parameter.name].default)
