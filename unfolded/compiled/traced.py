"""Any stack under torch.compile, a stage at a time, so that layers that are alike share one build."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, fx

from unfolded.compiled import native
from unfolded.compiled.planes import OnPlanes, Planes, join, split
from unfolded.compiled.tunable import Tunable
from unfolded.compiled.watch import check_stateless
from unfolded.quality.estimate import Estimate
from unfolded.tensors import chunk_frames

_builds: dict[tuple[Any, ...], Callable[..., Any]] = {}


class Traced:
    """Decodes input shaped like `signal`, in chunks of one size. The last is filled up with silent frames."""

    def __init__(self, receiver: Tunable, signal: Tensor, noise: Tensor | None) -> None:
        if signal.device.type == "cpu":
            native.require_compiler()
        check_stateless(receiver, signal[:1], None if noise is None else noise[:1])
        points = signal.shape[1] * receiver.frame.subcarriers * receiver.frame.symbols
        self.receiver, self.fitting, self.size = receiver, chunk_frames(points, signal.device), 1
        self.stages: dict[Any, _Stage] = {}

    @torch.inference_mode(False)  # or composite operations are traced whole
    @torch.no_grad()
    def __call__(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        while self.size < len(signal) and 2 * self.size <= self.fitting:  # it never shrinks, as each size is a build
            self.size *= 2
        chunks = signal.split(self.size)
        levels = [None] * len(chunks) if noise is None else noise.split(self.size)
        return Estimate.join([self._solve(chunk, level) for chunk, level in zip(chunks, levels, strict=True)])

    def _solve(self, signal: Tensor, noise: Tensor | None) -> Estimate:
        planes, levels = _map(lambda values: split(_filled(values, self.size)), (signal, noise))
        return _map(lambda values: join(values)[: len(signal)], self.receiver.solve(planes, levels, self._run))

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        key = function, _map(_signature, arguments)
        if key not in self.stages:
            self.stages[key] = _Stage(function, arguments)
        return self.stages[key](arguments)


class _Stage:
    """One function of states and tensors, compiled. Weights and tables are inputs, so their changes take effect."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        from torch.fx.experimental.proxy_tensor import make_fx

        def flat(*tensors: Tensor) -> list[Tensor]:
            return _leaves(function(*_rebuild(arguments, iter(tensors))))

        whole = [join(leaf) for leaf in _leaves(arguments)]
        self.template = _map(_hollow, function(*_rebuild(arguments, iter(whole))))
        with native.failures_as("torch.compile cannot take these steps"):
            # Fake tensors make a step that branches on its data fail, where real ones would fix one branch.
            graph = make_fx(torch.func.functionalize(flat), tracing_mode="fake", _allow_non_fake_inputs=True)(*whole)
            self.constants = [split(constant.detach()) for constant in _lift_constants(graph)]
            inputs = [*self.constants, *_leaves(arguments)]

            def lowered(*planes: Tensor) -> list[Tensor]:
                return _unpack(OnPlanes(graph).run(*_pack(inputs, planes)))

            key = graph.code, *map(_signature, inputs)
            if key not in _builds:
                planar = make_fx(lowered, tracing_mode="fake")(*(plane.detach() for plane in _unpack(inputs)))
                build = torch.compile(planar, fullgraph=True, dynamic=False)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # of the complex library calls, which are meant
                    build(*_unpack(inputs))
                _builds[key] = build
            self.build = _builds[key]

    def __call__(self, arguments: tuple[Any, ...]) -> Any:
        planes = self.build(*_unpack([*self.constants, *_leaves(arguments)]))
        return _rebuild(self.template, iter(_pack(_leaves(self.template), planes)))


def _lift_constants(graph: fx.GraphModule) -> list[Tensor]:
    """Make the tensors that a graph holds its first inputs, and return them."""
    constants: list[Tensor] = []
    first = next(iter(graph.graph.nodes))
    for node in graph.graph.find_nodes(op="get_attr"):
        with graph.graph.inserting_before(first):
            node.replace_all_uses_with(graph.graph.placeholder(f"constant_{len(constants)}"))
        constants.append(attrgetter(node.target)(graph))
        graph.graph.erase_node(node)
    graph.recompile()
    return constants


def _map(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to the tensors within tuples, states and estimates."""
    if isinstance(value, Tensor | Planes):
        return function(value)
    if isinstance(value, tuple):
        return tuple(_map(function, item) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(_map(function, getattr(value, field.name)) for field in dataclasses.fields(value)))
    return value


def _leaves(value: Any) -> list[Any]:
    found: list[Any] = []
    _map(found.append, value)
    return found


def _rebuild(template: Any, leaves: Iterator[Any]) -> Any:
    return _map(lambda _: next(leaves), template)


def _unpack(values: Any) -> list[Tensor]:
    """Tensors and planes as the real tensors that a build takes and gives. `_pack` is the way back."""
    values = (join(value) if isinstance(value, Planes) and value.stacked else value for value in values)
    return [plane for value in values for plane in ((value.real, value.imag) if isinstance(value, Planes) else [value])]


def _pack(like: list[Any], planes: Any) -> list[Any]:
    rest = iter(planes)
    return [Planes(next(rest), next(rest)) if isinstance(value, Planes) else next(rest) for value in like]


def _signature(value: Tensor | Planes) -> tuple[Any, ...]:
    plane = value.real if isinstance(value, Planes) else value
    return isinstance(value, Planes), plane.shape, plane.stride(), plane.dtype, plane.device


def _hollow(value: Tensor) -> Tensor | Planes:
    return split(value.new_empty(0))


def _filled(values: Tensor, size: int) -> Tensor:
    missing = size - len(values)
    return torch.cat([values, values.new_zeros(missing, *values.shape[1:])]) if missing else values.contiguous()
