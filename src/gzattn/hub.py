"""Saying in one line why the Hugging Face hub did not give a model."""

from collections.abc import Iterator


def explain(name: str, part: str, error: BaseException) -> str:
    causes = list(_causes(error))
    kinds = {kind.__name__ for cause in causes for kind in type(cause).__mro__}
    statuses = {getattr(getattr(x, "response", None), "status_code", None) for x in causes}
    if "GatedRepoError" in kinds or 403 in statuses:
        return (
            f"{name} is gated, or the hub refuses it: check the name, ask for access on its "
            "page, and run `hf auth login`"
        )
    if kinds & {"RepositoryNotFoundError", "HFValidationError"}:
        return (
            f"{name} is neither on this disk nor a model on the hub: check the name, and run "
            "`hf auth login` if it is private"
        )
    if "LocalEntryNotFoundError" in kinds:
        return f"{name} is neither on this disk nor cached, and the hub cannot be reached"
    first_line = str(error).strip().partition("\n")[0]
    return f"cannot load the {part} of {name}: {first_line}"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
