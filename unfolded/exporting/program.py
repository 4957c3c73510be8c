"""A receiver as one graph from real samples to LLRs, for any batch."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import BytesIO, StringIO

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx import config as fx_config

from unfolded.errors import UnfoldedError
from unfolded.evaluation.batches import overridden
from unfolded.quality.diagnose import FirstCall
from unfolded.receivers import ALS, Adaptive, Receiver

EXAMPLE_BATCH = 2  # with one frame the tracer would take the batch for a constant
NO_DECODER = "a decoder in the loop cannot be exported: export unfolded_net with no turbo, and decode its LLRs"


class ToLLRs(nn.Module):
    """Real samples [batch, rx, time, 2], or a grid [batch, rx, subcarrier, symbol, 2], to LLRs [batch, bits]."""

    def __init__(self, receiver: Receiver) -> None:
        super().__init__()
        self.receiver = copy.deepcopy(receiver).cpu().eval().requires_grad_(False)
        self.receiver.compiled = False

    def forward(self, received: Tensor) -> Tensor:
        # The caller's strides need not be those that a complex view takes.
        signal = torch.complex(received[..., 0], received[..., 1]).contiguous()
        return (self.receiver.from_grid(signal) if signal.ndim == 4 else self.receiver(signal)).llr


def check_exportable(receiver: nn.Module, on_grid: bool) -> None:
    """Refuse what is known not to be one graph, before any time is spent on tracing."""
    if not isinstance(receiver, Receiver):
        kind = type(receiver).__name__
        raise UnfoldedError(f"{kind} is no receiver that works from the samples alone: export unfolded_net")
    if receiver.turbo is not None:
        raise UnfoldedError(NO_DECODER)
    if isinstance(receiver, Adaptive):
        raise UnfoldedError("this receiver's depth depends on the data: export unfolded_net, which has its weights")
    if receiver.tolerance and len(receiver.layers):
        raise UnfoldedError(
            "this receiver's depth depends on the data: export unfolded_net, or set receiver.tolerance=0"
        )
    if not isinstance(receiver.acquisition, nn.Identity):
        raise UnfoldedError(
            "tracking cannot be exported: leave track_cfo and track_iq out, and correct the samples beforehand"
        )
    if on_grid and isinstance(receiver, ALS) and receiver.options["model"] in ("prior", "exact"):
        raise UnfoldedError(
            "the prior and the exact model have no ONNX form: use domain=samples, or export unfolded_net"
        )
    if receiver.frame.learnable:
        raise UnfoldedError("a frame that is being learned cannot be exported: build the receiver on frame.frozen()")


@torch.no_grad()  # or a step that turns the gradient off leaves a node that cannot be loaded
def trace(module: nn.Module, example: Tensor) -> ExportedProgram:
    return torch.export.export(module, (example,), dynamic_shapes=({0: Dim.DYNAMIC},), strict=False)


def trace_receiver(receiver: Receiver, example: Tensor) -> ExportedProgram:
    module = ToLLRs(receiver)
    with warnings.catch_warnings(action="ignore"), overridden(module, _first_call=FirstCall(due=False)):  # no signal
        module(example)  # bad sizes are refused here, and the steps fill their tables
    with failing_in_one_line("torch.export", "export unfolded_net, or use steps that never read their data"):
        program = trace(module, example)
    for node in program.graph.find_nodes(op="call_function", target=torch.ops.aten.unbind.int):
        if not node.users:  # a loop over an empty tensor leaves one with no results, which cannot be loaded
            program.graph.erase_node(node)
    program.graph_module.recompile()
    program.example_inputs = None  # they would be stored as a pickle
    return program


def to_archive(program: ExportedProgram) -> bytes:
    """It has been loaded once, as `torch.export.save` writes some graphs that `load` then refuses."""
    archive = BytesIO()
    with failing_in_one_line("torch.export", "export unfolded_net with its own steps"):
        torch.export.save(program, archive)
        torch.export.load(BytesIO(archive.getvalue()))
    return archive.getvalue()


@contextmanager
def failing_in_one_line(tool: str, fix: str) -> Iterator[None]:
    """The exporters print pages of graph when they fail, and notes on their own workings when they do not."""
    earlier = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), redirect_stderr(StringIO()), _no_stack_traces():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # the receiver ran eagerly, so the input is not at fault
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        reason = str(cause).strip().partition("\n")[0][:160]
        raise UnfoldedError(f"{tool} cannot take this receiver ({type(cause).__name__}: {reason}): {fix}") from error
    finally:
        logging.disable(earlier)


@contextmanager
def _no_stack_traces() -> Iterator[None]:
    """They slow the tracing, and would put this machine's paths into the files."""
    earlier = getattr(fx_config, "do_not_emit_stack_traces", False)
    fx_config.do_not_emit_stack_traces = True
    try:
        yield
    finally:
        fx_config.do_not_emit_stack_traces = earlier
