"""A second device on a CPU, which counts what crosses to it and back. Importing this changes torch for good."""

from collections import Counter

import lightning.fabric.accelerators as fabric
import lightning.pytorch.accelerators as pytorch
import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
DEVICE, aten = torch.device("pretend", 0), torch.ops.aten
uploads, counts = [], Counter()  # the bytes of each upload; how often the host has waited for the device
_DECIDE_SHAPES = (
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten.equal,
    aten._unique2,
    aten.bincount,
)


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Pretend({self.held})"

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        """A module's `double` swaps its parameters' data."""
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        return (
            torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied
        )

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs, packet = dict(kwargs or {}), op.overloadpacket
        if (
            decomposed := op.decompose(*args, **kwargs) if packet is aten.to else NotImplemented
        ) is not NotImplemented:
            return decomposed  # inference mode hands it over whole
        if packet is aten._thnn_fused_gru_cell:  # inference mode skips the registered one
            return _gru_cell(*args)
        on_host = [one for one in tree_leaves((args, kwargs)) if type(one) is torch.Tensor and one.ndim]
        stays = torch.device(kwargs.get("device") or DEVICE).type == DEVICE.type
        if packet is aten.copy_ and on_host:
            stays = isinstance(args[0], Pretend)
            uploads.extend([args[1].nbytes] * stays)
            counts["waits"] += stays and not (args[2:] or [kwargs.get("non_blocking")])[0]
        elif on_host:
            raise RuntimeError(f"{op} mixes devices")
        masked = packet in (aten.index, aten.index_put_) and any(
            one is not None and one.dtype == torch.bool for one in args[1]
        )
        counts["waits"] += not stays or masked or packet in _DECIDE_SHAPES
        kwargs |= {"device": torch.device("cpu")} if "device" in kwargs else {}
        with torch.inference_mode(False), torch.no_grad():
            result = op(*tree_map(_held, args), **tree_map(_held, kwargs))
        if args and result is _held(args[0]) and op._schema.is_mutable:
            if isinstance(args[0], Pretend) and args[0].shape != result.shape:
                with no_dispatch():
                    args[0].as_strided_(result.shape, result.stride())
            return args[0]
        with torch.inference_mode(
            args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()
        ):
            return tree_map(
                lambda one: Pretend(one) if isinstance(one, torch.Tensor) and stays else one, result
            )


def _held(value):
    return value.held if isinstance(value, Pretend) else value


def _copy_from(source, target, non_blocking=False):
    return Pretend.__torch_dispatch__(aten.copy_.default, (), (target, source, non_blocking))


def _made(op):
    def make(*args, **kwargs):
        with torch.inference_mode(False):
            held = op(*args, **kwargs | {"device": "cpu"})
        return Pretend(held)

    return make


def _gru_cell(of_input, of_hidden, hidden, input_bias, hidden_bias):
    """torch expects a device to bring this fused op."""
    inputs = (of_input + input_bias).chunk(3, 1)
    hiddens = (of_hidden + hidden_bias).chunk(3, 1)
    reset, update = ((inputs[gate] + hiddens[gate]).sigmoid() for gate in range(2))
    new = (inputs[2] + reset * hiddens[2]).tanh()
    return new + update * (hidden - new), new


_library = torch.library.Library("aten", "IMPL")
for _op in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
):
    _library.impl(_op, _made(_op), "PrivateUse1")
_library.impl(aten._thnn_fused_gru_cell.default, _gru_cell, "AutogradPrivateUse1")
_library.impl(aten._copy_from.default, _copy_from, "PrivateUse1")

for _home in (fabric, pytorch):

    class Accelerator(_home.CPUAccelerator):
        def setup_device(self, device):
            pass

        @staticmethod
        def get_parallel_devices(devices):
            return [DEVICE]

    getattr(_home, "ACCELERATOR_REGISTRY", getattr(_home, "AcceleratorRegistry", None)).register(
        "pretend", Accelerator
    )
