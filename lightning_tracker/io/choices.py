"""Choosing among a file's series, time points and channels, and saying so."""

from collections.abc import Sequence
from pathlib import Path

from lightning_tracker.errors import InputError, note

LISTED = 6  # names in a message, at most


def choose(path: Path, flag: str, given: int | None, names: Sequence[str], things: str, default: int = 0) -> int:
    """The index that the option `flag` has `given`, or else the `default`, among `things` of these `names`."""
    count = len(names)
    if given is None and count > 1:
        which = f"number {default}" if default else "the first"
        note(path, f"using {which} of its {count} {things}{_listed(names)}. Choose with --{flag} 0 to {count - 1}.")
    if not 0 <= (given or 0) < count:
        raise InputError(f"{path}: there is no {flag} {given}. It has {count}{_listed(names)}, counted from 0.")
    return default if given is None else given


def channel_number(path: Path, given: int | str | None, names: Sequence[str]) -> int | None:
    """The number of the channel that is `given` by its number or, in any letter case, by one of the `names`."""
    if given is None or (not isinstance(given, str) and 0 <= given < len(names)):
        return given
    found = [number for number, name in enumerate(names) if name and name.casefold() == str(given).strip().casefold()]
    if len(found) > 1:
        raise InputError(f"{path}: the channels {found[0]} and {found[1]} are both called {given}. Give a number.")
    if found or not isinstance(given, str):  # a name may be a number, such as 488
        return found[0] if found else int(given)
    if not any(names):
        raise InputError(f"{path} does not name its channels, so {given!r} is none. Give a number, from 0.")
    raise InputError(f"{path}: no channel is called {given!r}. It has {len(names)}{_listed(names)}.")


def _listed(names: Sequence[str]) -> str:
    shown = [f"{number}: {name}" for number, name in enumerate(names[:LISTED]) if name]
    return f" ({'; '.join(shown + ['…'] * (len(names) > LISTED))})" if shown else ""
