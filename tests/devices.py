"""Stand-ins for a GPU: its rules on mixing devices, a count of its kernels, and a second device that has values."""

import functools
import re
from importlib import resources

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded.evaluation.memory import conjugates_honoured

aten = torch.ops.aten
META = torch.device("meta")
TRANSFERS = (aten._to_copy, aten.copy_)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
ALLOCATING = (aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view)
READING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten._linalg_check_errors)
NOT_DETERMINISTIC = (aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default, aten.histc.default)


@functools.cache
def unchecked():
    """The operations for which PyTorch generates no check that all tensors are on one device."""
    entries = (
        (resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text().split("\n- func: ")
    )
    return {
        f"aten::{entry.partition('(')[0]}" for entry in entries if re.search(r"^  device_check: NoCheck", entry, re.M)
    }


class DeviceMix(AssertionError):
    pass


class Strict(TorchDispatchMode):
    """Refuses what CUDA refuses and `meta` lets through, and lists the kernels, the uploads and the reads by the host.

    CUDA takes CPU tensors only to copy them, as indices in brackets, and as scalars of the elementwise operations that
    have no check of their devices.
    """

    def __init__(self):
        super().__init__()
        self.kernels, self.uploads, self.reads = [], [], []

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or the compiler is imported, which takes seconds

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, kind = kwargs or {}, operation.overloadpacket
        operands = (args[0], *args[2:]) if kind in INDEXING else (*args, *kwargs.values())
        tensors = []
        _each(tensors.append, operands)
        indices = [index for index in args[1] if index is not None] if kind in INDEXING else []
        away = any(not tensor.is_cpu for tensor in (*tensors, *indices))
        elementwise = torch.Tag.pointwise in operation.tags or kind in (aten.fill_, aten.masked_fill)
        takes_scalars = elementwise and operation.name() in unchecked()
        strays = [tensor for tensor in tensors if tensor.is_cpu and (tensor.ndim or not takes_scalars)]
        if away and strays and kind not in TRANSFERS:
            raise DeviceMix(f"{operation} got a CPU tensor {list(strays[0].shape)} among those of another device")
        if away and operation in NOT_DETERMINISTIC and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{operation} does not have a deterministic implementation")
        if kind in TRANSFERS:
            source, target = (args[1], args[0].device) if kind is aten.copy_ else (args[0], kwargs.get("device"))
            if isinstance(source, Tensor) and target not in (None, source.device):
                (self.uploads if source.is_cpu else self.reads).append(operation)
        elif away and (kind in READING or any(index.dtype == torch.bool for index in indices)):
            self.reads.append(operation)
        elif away and any(index.is_cpu for index in indices):
            self.uploads.append(operation)
        away = away or kwargs.get("device") == META
        if away and not operation.is_view and kind not in ALLOCATING:
            self.kernels.append((kind, [tensor.shape for tensor in tensors]))
        with conjugates_honoured():
            return self.run(operation, args, kwargs, away)

    def run(self, operation, args, kwargs, away):
        return operation(*args, **kwargs)


class Pretended(Strict):
    """Within it, tensors that go to `meta` keep their values, so the code that looks at them runs as on a GPU."""

    def run(self, operation, args, kwargs, away):
        target = kwargs.get("device")
        if target is not None:
            away, kwargs = target == META, kwargs | {"device": torch.device("cpu")}
        result = operation(*_each(_held, args), **{key: _each(_held, value) for key, value in kwargs.items()})
        if operation._schema.is_mutable:
            return kwargs.get("out", args[0])
        return _each(_Away, result) if away else result


def _each(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_each(function, item) for item in value])
    return function(value) if isinstance(value, Tensor) else value


def _held(tensor):
    assert not tensor.is_meta, "torch.tensor(device=...) passes by dispatch modes: make the tensor, then move it"
    return getattr(tensor, "held", tensor)


class _Away(Tensor):
    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        held = held.resolve_conj().resolve_neg()
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=META, **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise AssertionError("used outside Pretended")

    def __repr__(self):
        return f"away({list(self.shape)})"

    def numpy(self, *, force=False):
        if not force:
            raise DeviceMix("numpy() of a tensor that is not on the CPU")
        return self.cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()
