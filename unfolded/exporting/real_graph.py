"""An exported program without complex arithmetic, which ONNX lacks."""

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram

from unfolded.compiled.planes import ALL_RULES, OnPlanes, Planes, join


class RealGraph(nn.Module):
    """The same function. Only an FFT is still given complex tensors, as ONNX has an operator for it on pairs."""

    def __init__(self, program: ExportedProgram) -> None:
        super().__init__()
        program = program.run_decompositions(_composites_only())
        _float_bounds(program.graph)
        self.graphs = [program.graph_module]  # in a list, as it is run node by node and is no submodule
        stored = program.state_dict | program.constants
        held = [stored[spec.target] for spec in program.graph_signature.input_specs if spec.target is not None]
        self.names = [self._keep(f"table_{index}", tensor) for index, tensor in enumerate(held)]

    def forward(self, received: Tensor) -> Tensor:
        tables = [attrgetter(*names)(self) for names in self.names]
        inputs = [Planes(*table) if isinstance(table, tuple) else table for table in tables]
        (llr,) = OnPlanes(self.graphs[0], ALL_RULES).run(*inputs, received, enable_io_processing=False)
        return join(llr)

    def _keep(self, name: str, tensor: Any) -> list[str]:
        tensor = tensor.detach().resolve_conj()
        parts = {f"{name}_real": tensor.real, f"{name}_imag": tensor.imag} if tensor.is_complex() else {name: tensor}
        for key, part in parts.items():
            self.register_buffer(key, part.clone(memory_format=torch.contiguous_format))
        return list(parts)


def _float_bounds(graph: fx.Graph) -> None:
    """The ONNX exporter makes a tensor of a whole bound alone, and then finds no `clamp` that takes one of each."""
    for node in graph.find_nodes(op="call_function", target=torch.ops.aten.clamp.default):
        if node.meta["val"].is_floating_point():
            node.args = tuple(float(value) if isinstance(value, int) else value for value in node.args)


def _composites_only() -> dict[Any, Any]:
    """Other decompositions would bring in `as_strided`, which depends on the layout."""
    kind = torch._C.DispatchKey.CompositeImplicitAutograd
    table = torch.export.default_decompositions().materialize()
    return {operation: rule for operation, rule in table.items() if _is_composite(operation, kind)}


def _is_composite(operation: Any, kind: Any) -> bool:
    return isinstance(operation, torch._ops.OpOverload) and operation.has_kernel_for_dispatch_key(kind)
