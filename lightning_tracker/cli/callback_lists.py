"""How the `trainer.callbacks` of configs and of the command line add up to one list."""

from collections.abc import Iterator
from importlib import import_module
from inspect import signature
from typing import Any, NamedTuple

from lightning import Callback

from lightning_tracker.errors import InputError, format_error


class _Entry(NamedTuple):
    """A callback's class, and its `class_path` and arguments as the parser takes them."""

    kind: type
    settings: dict[str, Any]


class CallbackList:
    """The callbacks so far. The `source` of a change is the file or the option that messages name."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._last_named: _Entry | None = None

    @property
    def settings(self) -> list[dict[str, Any]]:
        """The whole list, as the value of `trainer.callbacks`."""
        return [entry.settings for entry in self._entries]

    def update(self, items: list[Any], source: str, replace: bool = True) -> None:
        """Add or remove the callbacks that `items` name; with no items, remove all.

        With `replace`, each takes the place of the earlier ones of its class, of a base class or of a subclass, since
        those would do the same work twice. The `items` never replace each other, so a whole list stands for itself.
        """
        if not items and replace:
            self._entries = []
        inherited = list(self._entries) if replace else []
        for item in items:
            settings = {"class_path": item} if isinstance(item, str) else item
            if not isinstance(settings, dict) or not settings.keys() & {"class_path", "init_args"}:
                raise InputError(f"{source}: a callback needs a class_path, and {item!r} has none.")
            if "class_path" not in settings:
                for name, value in settings["init_args"].items():
                    self.set_argument(name, value, source)
                continue
            entry = _Entry(_callback_class(str(settings["class_path"]), source), dict(settings))
            remove = entry.settings.pop("remove", False)
            if not isinstance(remove, bool):
                raise InputError(f"{source}: a callback's remove must be true or false, not {remove!r}.")
            if remove:
                self._remove(entry.kind, source)
            else:
                self._put(entry, [old for old in inherited if _do_the_same(old.kind, entry.kind)])

    def set_argument(self, name: str, value: Any, source: str) -> None:
        """Set an argument of the callback named last or, if that has none of this `name`, of the last that has."""
        if not self._entries:
            raise InputError(f"{source}: there is no callback to give {name} to. Name one with --trainer.callbacks.")
        candidates = sorted(self._entries, key=lambda entry: entry is self._last_named)[::-1]
        chosen = next((entry for entry in candidates if name in signature(entry.kind).parameters), candidates[0])
        section = "dict_kwargs" if name.startswith("dict_kwargs.") else "init_args"
        arguments = chosen.settings.get(section) or {}
        chosen.settings[section] = arguments | {name.removeprefix("dict_kwargs."): value}

    def _put(self, entry: _Entry, replaced: list[_Entry]) -> None:
        """Put `entry` where the first of the `replaced` ones is, or else at the end."""
        places = [place for place, old in enumerate(self._entries) if any(old is other for other in replaced)]
        self._entries = [old for place, old in enumerate(self._entries) if place not in places]
        self._entries.insert(places[0] if places else len(self._entries), entry)
        self._last_named = entry

    def _remove(self, kind: type, source: str) -> None:
        kept = [entry for entry in self._entries if not issubclass(entry.kind, kind)]
        if len(kept) == len(self._entries):
            names = ", ".join(entry.kind.__name__ for entry in kept) or "none"
            raise InputError(
                f"{source} removes the callback {kind.__name__}, which is not among those before it ({names})."
                " Name one of those, or delete the entry."
            )
        self._entries = kept


def _do_the_same(one: type, other: type) -> bool:
    return Callback not in (one, other) and (issubclass(one, other) or issubclass(other, one))


def _callback_class(class_path: str, source: str) -> type:
    """The callback at `class_path`, or the imported one of that bare name, as the parser would find it."""
    module, _, name = class_path.rpartition(".")
    if module:
        try:
            found = {getattr(import_module(module), name)}
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            cause = format_error(error, 200)
            raise InputError(f"{source}: {class_path} cannot be imported ({cause}). Check the class_path.") from error
    else:
        import_module("lightning_tracker.callbacks")
        found = {kind for kind in _with_subclasses(Callback) if kind.__name__ == name}
    if len(found) != 1:
        count = "more than one" if found else "no"
        raise InputError(f"{source}: {count} callback is called {name}. Give the class_path with its module.")
    (kind,) = found
    if not (isinstance(kind, type) and issubclass(kind, Callback)):
        raise InputError(f"{source}: {class_path} is not a subclass of Lightning's Callback.")
    return kind


def _with_subclasses(kind: type[Callback]) -> Iterator[type[Callback]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _with_subclasses(subclass)
