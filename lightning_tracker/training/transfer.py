"""Giving stored weights to a configured network that may be of another class, and saying what did not fit."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor, nn

from lightning_tracker.errors import TracingWarning
from lightning_tracker.io.descriptions import Description, build_described, class_path_of, describe
from lightning_tracker.io.models import load_weights

Module = TypeVar("Module", bound=nn.Module)
Weights = Mapping[str, Tensor]


def is_replacement(configured: object, base: type, stored_class_path: str) -> bool:
    """Whether `configured` is of a subclass of `base`, and not of the one that the weights were trained with.

    Such a part is always used. Any other only states sizes and settings, and gives way if the weights do not fit it.
    """
    return type(configured) is not base and class_path_of(type(configured)) != stored_class_path


def weights_fit(own: Weights, stored: Weights) -> bool:
    """Whether both have the same names and shapes."""
    return own.keys() == stored.keys() == _fitting_names(own, stored)


def _fitting_names(own: Weights, stored: Weights) -> set[str]:
    return {name for name in own.keys() & stored.keys() if own[name].shape == stored[name].shape}


def is_described_by(network: nn.Module, description: Description) -> bool:
    """Whether `network` has that class and those arguments. A list and a tuple of the same items count as equal."""
    own = describe(network)
    same_arguments = _with_lists(own["init_args"]) == _with_lists(description["init_args"])
    return own["class_path"] == description["class_path"] and same_arguments


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return [_with_lists(item) for item in value] if isinstance(value, list | tuple) else value


def choose_network(
    configured: Module | None, base: type[Module], stored: Description, weights: Weights, source: str | Path
) -> Module:
    """The network that is to take the `weights` of the `stored` one in the file `source`. It has not taken them yet."""
    if configured is not None:
        if is_replacement(configured, base, stored["class_path"]):
            return configured
        if weights_fit(configured.state_dict(), weights):
            return build_described(describe(configured), base, source, like=configured)
    return build_described(stored, base, source, like=configured)


def transfer_weights(network: nn.Module, stored: Description, weights: Weights, source: str | Path, key: str) -> None:
    """Give the `weights` of the `stored` network to `network`, whose config key is `key`, and warn of a change."""
    class_path = class_path_of(type(network))
    if class_path != stored["class_path"]:
        outcome = load_fitting_weights(network, network.state_dict(), weights)
        message = f"{source} holds a {stored['class_path']}, and {key} is a {class_path}, which is used. {outcome}"
        warnings.warn(message, TracingWarning, stacklevel=2)
        return
    load_weights(network, weights, source)
    stored_arguments = describe(network)["init_args"] | stored["init_args"]  # a file need not state the defaults
    if not is_described_by(network, stored | {"init_args": stored_arguments}):
        message = f"{source} was trained with the arguments {stored['init_args']} for {key}"
        warnings.warn(f"{message}; the configured ones are used.", TracingWarning, stacklevel=2)


def load_fitting_weights(network: nn.Module, own: Weights, stored: Weights) -> str:
    """Load each of `stored` that has the name and shape of one of `network`'s `own`, and say which did not fit."""
    fitting = _fitting_names(own, stored)
    network.load_state_dict({name: stored[name] for name in fitting}, strict=False)
    if weights_fit(own, stored):
        return "All the weights fit it."
    sentences = [f"It takes {len(fitting)} of the {len(stored)} stored tensors."]
    if untrained := _layers_outside(own, fitting):
        sentences.append(f"Untrained: {untrained}.")
    if unused := _layers_outside(stored, fitting):
        sentences.append(f"Stored but unused: {unused}.")
    return " ".join(sentences)


def _layers_outside(weights: Weights, fitting: set[str]) -> str:
    """The names of `weights` that are not `fitting`. A layer of which nothing fits is named as a whole."""
    partly_fitting = {prefix for name in fitting for prefix in _prefixes(name)}
    outermost = (
        next(prefix for prefix in _prefixes(name) if prefix not in partly_fitting)
        for name in weights
        if name not in fitting
    )
    return ", ".join(dict.fromkeys(outermost))


def _prefixes(name: str) -> list[str]:
    """`down`, `down.0` and `down.0.weight`, for the last of these."""
    parts = name.split(".")
    return [".".join(parts[:length]) for length in range(1, len(parts) + 1)]
