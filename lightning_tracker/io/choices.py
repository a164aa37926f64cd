"""Choosing among a file's series, time points and channels, and saying so."""

from collections.abc import Sequence
from pathlib import Path

from lightning_tracker.errors import InputError, warn_about

MAX_LISTED_NAMES = 6  # in a message


def choose_index(path: Path, flag: str, given: int | None, names: Sequence[str], things: str, default: int = 0) -> int:
    """The index into `names` that was `given` with the option `flag`, or else the `default`, with a warning.

    `things` is what messages call the alternatives, such as "channels".
    """
    count = len(names)
    if given is None and count > 1:
        which = f"number {default}" if default else "the first"
        listing = _list_names(names)
        warn_about(path, f"using {which} of its {count} {things}{listing}. Choose with --{flag} 0 to {count - 1}.")
    if not 0 <= (given or 0) < count:
        raise InputError(f"{path}: there is no {flag} {given}. It has {count}{_list_names(names)}, counted from 0.")
    return default if given is None else given


def find_channel(path: Path, given: int | str | None, names: Sequence[str]) -> int | None:
    """The number of the channel that is `given` by its number or, in any letter case, by one of the `names`."""
    if given is None or (not isinstance(given, str) and 0 <= given < len(names)):
        return given
    # A number that is no channel's index may be a name, such as 488.
    wanted = str(given).strip().casefold()
    found = [number for number, name in enumerate(names) if name and name.casefold() == wanted]
    if len(found) > 1:
        raise InputError(f"{path}: the channels {found[0]} and {found[1]} are both called {given}. Give a number.")
    if found:
        return found[0]
    if not isinstance(given, str):
        return int(given)  # out of range, which `choose_index` refuses
    if not any(names):
        raise InputError(f"{path} does not name its channels, so {given!r} is none. Give a number, from 0.")
    raise InputError(f"{path}: no channel is called {given!r}. It has {len(names)}{_list_names(names)}.")


def _list_names(names: Sequence[str]) -> str:
    """The first `names` with their numbers, in brackets for a message; nothing if they are all empty."""
    shown = [f"{number}: {name}" for number, name in enumerate(names[:MAX_LISTED_NAMES]) if name]
    if not shown:
        return ""
    if len(names) > MAX_LISTED_NAMES:
        shown.append("…")
    return f" ({'; '.join(shown)})"
