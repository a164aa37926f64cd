"""A stand-in for a GPU. It computes on the CPU, but like one it refuses CPU tensors, and like Apple's, float64.

Run as a script, it is the command line with this device as the accelerator. It needs a process of its own, because
torch cannot unregister a backend.
"""

import json
import sys

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("strict")
DEVICE, aten = torch.device("strict", 0), torch.ops.aten
torch.strict.get_amp_supported_dtype = lambda: [torch.bfloat16]
torch.strict.synchronize = lambda: None
# Real devices take indices from the CPU.
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)


class OnDevice(torch.Tensor):
    calls = 0
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("float64 on the device")
        with torch.inference_mode(held.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
            )
        self.held = held
        return self

    def tolist(self):
        return self.held.tolist()

    def __reduce_ex__(self, protocol):
        return self.held.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy._is_param = isinstance(self, torch.nn.Parameter)
        return copy

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return compute(operator, args, dict(kwargs or {}))


def compute(operator, args, kwargs):
    given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    wrappers = {id(leaf.held): leaf for leaf in given if isinstance(leaf, OnDevice)}
    stays = kwargs["device"].type == DEVICE.type if kwargs.get("device") else bool(wrappers)
    if not wrappers and not stays:
        return operator(*args, **kwargs)
    OnDevice.calls += 1
    if wrappers and operator is not aten.copy_.default:
        checked = [args[0], *args[2:3]] if operator in INDEXING else given
        if any(
            not isinstance(leaf, OnDevice) and (leaf.ndim or (leaf is args[0] and operator in INDEXING))
            for leaf in checked
        ):
            raise RuntimeError(f"a CPU tensor meets the device in {operator}")
    if kwargs.get("device"):
        kwargs["device"] = torch.device("cpu")
    args, kwargs = tree_map(lambda leaf: leaf.held if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
    result = operator(*args, **kwargs)

    def wrapped(leaf):
        if not isinstance(leaf, torch.Tensor) or not stays:
            return leaf
        if operator._schema.is_mutable:
            return wrappers.get(id(leaf), leaf)
        return OnDevice(leaf)

    return tree_map(wrapped, result)


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return compute(operator, args, dict(kwargs or {}))


class FromData(TorchFunctionMode):
    """These go to the device past the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)) is not None:
            return function(*args, **kwargs).to(device)
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=args[0].dtype).to(args[0].device)
        if function is torch.unravel_index:
            return [axis.to(args[0].device) for axis in function(args[0].cpu(), **kwargs)]
        return function(*args, **kwargs)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Strategy(SingleDeviceStrategy):
    def __init__(self):
        super().__init__(DEVICE, Accelerator())


ON_DEVICE = ("--trainer.strategy", "{class_path: strict_device.Strategy}", "--trainer.accelerator", "auto")

if __name__ == "__main__":
    sys.modules["strict_device"] = sys.modules["__main__"]
    from lightning_tracker.cli import main

    torch.__future__.set_overwrite_module_params_on_conversion(True)
    with Factories(), FromData():
        for command in json.loads(sys.argv[1]):
            OnDevice.calls = 0
            where = ("--device", "strict:0") if command[0] == "trace" else ON_DEVICE
            assert main([*command, *where]) == 0 and OnDevice.calls > 100, command
