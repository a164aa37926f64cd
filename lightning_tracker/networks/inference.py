"""Networks as tracing runs them: on a chosen device, in the precision that is quickest there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from itertools import pairwise
from typing import TypeVar

import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from lightning_tracker.errors import InputError, format_error
from lightning_tracker.networks.unet import UNetBase

Module = TypeVar("Module", bound=nn.Module)
PRECISION = "LIGHTNING_TRACKER_PRECISION"


def check_device(name: str | torch.device) -> torch.device:
    """The device of this `name`, if this machine has it."""
    try:
        device = torch.ones(1, device=name).device
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each backend that torch lacks raises an error of another kind
        cause = format_error(error, 100).split(". ")[0].rstrip(".")
        raise InputError(f"The device {name} cannot be used ({cause}). Leave it out to use the processor.") from error
    return device


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether `device` multiplies bfloat16 in hardware; emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def traces_in_bfloat16(device: torch.device) -> bool:
    """Whether tracing on `device` uses bfloat16: as the environment variable says, or else if that is quicker."""
    wanted = os.environ.get(PRECISION)
    if not wanted:
        return has_fast_bfloat16(device)
    if wanted not in ("float32", "bfloat16"):
        raise InputError(f"{PRECISION} must be float32 or bfloat16, not {wanted!r}.")
    return wanted == "bfloat16"


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Keep `network` in evaluation mode for a while, and then put it back in the mode that it had."""
    was_training = network.training
    network.eval()
    try:
        yield
    finally:
        network.train(was_training)


@torch.inference_mode(False)
def freeze(network: Module, device: torch.device) -> Module:
    """A copy of `network` on `device` that cannot learn, and is quicker to run."""
    network = deepcopy(network).eval()
    # Layers that a subclass has added are left alone, since its `forward` may use them in any way.
    for unet in [part for part in network.modules() if isinstance(part, UNetBase)]:
        for block in (*unet.down, *unet.up):
            if type(block) is nn.Sequential:
                _fuse_batch_norms(block)
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = layer.weight.contiguous(memory_format=torch.channels_last)
    if next(network.parameters()).device != device:
        network = network.to(device)
    return network.requires_grad_(False)


def _fuse_batch_norms(block: nn.Sequential) -> None:
    """Fold each batch normalisation of `block` into the 2D convolution before it."""
    for index, (layer, norm) in reversed(list(enumerate(pairwise(block)))):
        if type(layer) is nn.Conv2d and type(norm) is nn.BatchNorm2d and norm.track_running_stats:
            block[index] = fuse_conv_bn_eval(layer, norm)  # type: ignore[type-var]
            del block[index + 1]
