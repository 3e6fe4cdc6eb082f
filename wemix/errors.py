"""The error and the warning that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The formula, data or options cannot be used. The message names the cause."""


class WemixWarning(UserWarning):
    """The result stands, but something about it needs the analyst's attention."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, and count the rest."""
    quoted = [repr(str(item)) for item in items]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a mistyped name, with its nearest match."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return InputError(f"Unknown {what} {name!r}. Did you mean {folded[nearest[0]]!r}?")
    return InputError(f"Unknown {what} {name!r}. Choose from: {listing(names, 20)}.")
