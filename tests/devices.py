"""Stand-ins for a GPU: its rules on mixing devices, a count of its kernels, and a second device that has values."""

import functools
from importlib import resources
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded.evaluation.memory import conjugates_honoured

aten = torch.ops.aten
META = torch.device("meta")
SEQUENCES = (list, tuple)
TRANSFERS = (aten._to_copy, aten.copy_)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
ALLOCATING = (aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view)
READING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten._linalg_check_errors)
NOT_DETERMINISTIC = (aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default, aten.histc.default)


@functools.cache
def unchecked():
    """The operations for which PyTorch generates no check that all tensors are on one device."""
    text = (resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = text.split("\n- func: ")
    return {f"aten::{entry.partition('(')[0]}" for entry in entries if "\n  device_check: NoCheck" in entry}


class Traits(NamedTuple):
    kind: object  # the operation, whichever its overload
    indexes: bool
    transfers: bool
    reads: bool  # a value on the host
    takes_scalars: bool  # on the CPU, beside tensors of another device
    launches: bool  # a kernel
    deterministic: bool
    mutates: bool
    nests: bool  # it may call other operations
    allocates: bool  # all its results are new tensors


@functools.cache
def traits_of(operation):
    """Cached, as a receiver dispatches some ten thousand operations in a call."""
    kind, pointwise, schema = operation.overloadpacket, torch.Tag.pointwise in operation.tags, operation._schema
    launches = not operation.is_view and kind not in ALLOCATING
    return Traits(
        kind,
        indexes=kind in INDEXING,
        transfers=kind in TRANSFERS,
        reads=kind in READING,
        takes_scalars=(pointwise or kind in (aten.fill_, aten.masked_fill)) and operation.name() in unchecked(),
        launches=launches,
        deterministic=operation not in NOT_DETERMINISTIC,
        mutates=schema.is_mutable,
        nests=not pointwise and not operation.is_view,
        allocates=launches and not schema.is_mutable and all(str(value.type) == "Tensor" for value in schema.returns),
    )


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
        kwargs, traits = kwargs or {}, traits_of(operation)
        tensors = tensors_in((args[0], *args[2:]) if traits.indexes else (*args, *kwargs.values()))
        indices = tensors_in(args[1]) if traits.indexes else []
        on_host = [tensor for tensor in tensors + indices if tensor.is_cpu]
        away = len(on_host) < len(tensors) + len(indices)
        if away and on_host and not traits.transfers:
            for tensor in tensors:
                if tensor.is_cpu and (tensor.ndim or not traits.takes_scalars):
                    raise DeviceMix(f"{operation} got a CPU tensor {list(tensor.shape)} among those of another device")
        if away and not traits.deterministic and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{operation} does not have a deterministic implementation")
        if traits.transfers:
            source, target = (args[1], args[0].device) if traits.mutates else (args[0], kwargs.get("device"))
            if isinstance(source, Tensor) and target not in (None, source.device):
                (self.uploads if source.is_cpu else self.reads).append(operation)
        elif away and (traits.reads or (indices and any(index.dtype == torch.bool for index in indices))):
            self.reads.append(operation)
        elif away and indices and any(index.is_cpu for index in indices):
            self.uploads.append(operation)
        away = away or kwargs.get("device") == META
        if away and traits.launches:
            self.kernels.append((traits.kind, [tensor.shape for tensor in tensors]))
        if not traits.nests:
            return self.run(operation, args, kwargs, away)
        with conjugates_honoured():
            return self.run(operation, args, kwargs, away)

    def run(self, operation, args, kwargs, away):
        """PyTorch infers the shapes on `meta` in Python, which is slow, so each distinct call is inferred once."""
        if not away or not traits_of(operation).allocates or not all(tensor.is_meta for tensor in tensors_in(args)):
            return operation(*args, **kwargs)
        key = operation, _signature(args), _signature(tuple(kwargs.items()))
        if key in _layouts:
            made = [torch.empty_strided(*layout, dtype=dtype, device=META) for *layout, dtype in _layouts[key]]
            return made[0] if len(made) == 1 else tuple(made)
        result = operation(*args, **kwargs)
        made = tensors_in([result])
        if made and all(tensor.is_meta and not tensor.is_conj() and not tensor.is_neg() for tensor in made):
            _layouts[key] = [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in made]
        return result


_layouts = {}


def _signature(value):
    """All of an argument that the shape, strides and type of a result on `meta` can depend on."""
    if isinstance(value, Tensor):
        return value.shape, value.stride(), value.dtype
    return tuple(map(_signature, value)) if isinstance(value, SEQUENCES) else (type(value), value)


class Pretended(Strict):
    """Within it, tensors that go to `meta` keep their values, so the code that looks at them runs as on a GPU."""

    def run(self, operation, args, kwargs, away):
        given = {key: map_nested(_held, value) for key, value in kwargs.items()}
        if (target := kwargs.get("device")) is not None:
            away, given["device"] = target == META, torch.device("cpu")
        result = operation(*map_nested(_held, args), **given)
        if traits_of(operation).mutates:
            return kwargs.get("out", args[0])
        return map_nested(_Away, result) if away else result


def tensors_in(values):
    """The tensors among these values and in their nested lists."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, SEQUENCES):
            found += tensors_in(value)
    return found


def map_nested(function, value):
    if isinstance(value, SEQUENCES):
        return type(value)([map_nested(function, item) for item in value])
    return function(value) if isinstance(value, Tensor) else value


def _held(tensor):
    assert not tensor.is_meta, "torch.tensor(device=...) passes by dispatch modes: make the tensor, then move it"
    return getattr(tensor, "held", tensor)


class _Away(Tensor):
    is_meta = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.is_conj() or held.is_neg():
            held = held.resolve_conj().resolve_neg()
        layout = held.shape, held.stride(), held.storage_offset()
        tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=META)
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
