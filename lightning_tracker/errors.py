"""What the package raises and warns with."""


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names the cause and the way out."""


class TracingWarning(UserWarning):
    """The trace is valid but probably not what was hoped for: a seed on background, say."""
