"""Networks as tracing runs them: on a chosen device, in the precision that is quickest there."""

import os
from copy import deepcopy
from itertools import pairwise
from typing import TypeVar

import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from lightning_tracker.errors import InputError, one_line

Module = TypeVar("Module", bound=nn.Module)
PRECISION = "LIGHTNING_TRACKER_PRECISION"


def checked_device(name: str | torch.device) -> torch.device:
    """The device of this `name`, if this machine has it."""
    try:
        device = torch.ones(1, device=name).device
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each backend that torch lacks raises an error of another kind
        cause = one_line(error, 100).split(". ")[0].rstrip(".")
        raise InputError(f"The device {name} cannot be used ({cause}). Leave it out to use the processor.") from error
    return device


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether `device` multiplies bfloat16 in hardware; emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def traces_in_bfloat16(device: torch.device) -> bool:
    """Whether the networks do so on `device`. The environment has the last word."""
    if (wanted := os.environ.get(PRECISION)) and wanted not in ("float32", "bfloat16"):
        raise InputError(f"{PRECISION} must be float32 or bfloat16, not {wanted!r}.")
    return wanted == "bfloat16" if wanted else has_fast_bfloat16(device)


@torch.inference_mode(False)
def frozen(network: Module, device: torch.device) -> Module:
    """A copy of `network` on `device` that cannot learn: flat convolutions take in their batch normalisations."""
    network = deepcopy(network).eval()
    for layers in [part for part in network.modules() if isinstance(part, nn.Sequential)]:
        for place, (layer, norm) in reversed(list(enumerate(pairwise(layers)))):
            if isinstance(layer, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                layers[place] = fuse_conv_bn_eval(layer, norm)  # type: ignore[type-var]
                del layers[place + 1]
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = layer.weight.contiguous(memory_format=torch.channels_last)
    return (network if next(network.parameters()).device == device else network.to(device)).requires_grad_(False)
