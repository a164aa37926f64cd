"""What lets a model file hold a user's subclass of a network: a record of the arguments that it was built with."""

import inspect
from typing import Any, Self

from torch import nn


class Swappable(nn.Module):
    """A network that its class can build again from its `init_args`.

    Attributes:
        init_args: the arguments of the outermost constructor by name, with its defaults. A subclass need not set it.
    """

    init_args: dict[str, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Record the arguments here, since `__init__` is given only those that a subclass passes on."""
        network = super().__new__(cls)
        signature = inspect.signature(network.__init__)  # type: ignore[misc]
        try:
            bound = signature.bind_partial(*args, **kwargs)  # copying and unpickling give no arguments
        except TypeError:
            return network  # `__init__` is about to refuse them, with a better message
        bound.apply_defaults()
        network.init_args = {}
        for name, value in bound.arguments.items():
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                network.init_args |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL:
                network.init_args[name] = value
            elif value:
                network.init_args[f"*{name}"] = value
        return network
