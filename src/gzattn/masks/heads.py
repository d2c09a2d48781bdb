"""Which heads do what, in a model whose query heads may share key heads."""

from gzattn._compile import warn
from gzattn.errors import GzattnError
from gzattn.masks.config import MaskConfig
from gzattn.masks.limits import MAX_HEADS, check_int
from gzattn.masks.methods.base import ALL, HYBRID, LINK, LOCAL, UNION, Role


class Roles(tuple[Role, ...]):
    """One for each query head."""


def head_roles(
    config: MaskConfig, heads: int, kv_heads: int | None = None, link_heads: int | None = None
) -> Roles:
    """Query heads that share a key head get the same role."""
    check_int("heads", heads, 1, MAX_HEADS)
    kv_heads = heads if kv_heads is None else kv_heads
    check_int("kv_heads", kv_heads, 1, heads)
    if heads % kv_heads:
        raise GzattnError(f"kv_heads ({kv_heads}) must divide heads ({heads})")
    method, group = config.start(), heads // kv_heads
    if link_heads is not None:
        check_int("link_heads", link_heads, 0, heads)
        if link_heads and not method.linked:
            warn(f"the method {method.name} ignores link_heads, since it has no links")
    if link_heads is None or not method.linked:
        return Roles(role for role in method.roles(kv_heads) for _ in range(group))
    if link_heads % group:
        raise GzattnError(
            f"link_heads ({link_heads}) counts query heads, and {group} of them share each key "
            f"head: make it a multiple of {group}"
        )
    split = "split_heads" in method.settings and config.split_heads
    plain, linked = (HYBRID if method.has_far else LOCAL, LINK) if split else (ALL, UNION)
    return Roles([plain] * (heads - link_heads) + [linked] * link_heads)


def link_role(roles: Roles) -> Role:
    """Whose priors the links get. They are found even if no head sees them, for the votes."""
    return roles[-1] if roles[-1].links else LINK
