"""`unfolded_net` is one fixed sequence of operations, which never waits on the host."""

import itertools

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded as uf
from tests.devices import META, Strict, tensors_in
from unfolded.layers.network import PilotFit

WAVEFORMS = {
    "ofdm": lambda: uf.OFDM(8, [3, 2]),
    "fbmc": lambda: uf.FBMC(8),
    "fmt": lambda: uf.FMT(8, overlap=4),
    "gfdm": lambda: uf.GFDM(8, 3, 2),
}
LINKS = list(itertools.product(WAVEFORMS, (1, 2), ("qpsk", "16qam")))
FORBIDDEN = ("eig", "svd", "nonzero", "_local_scalar_dense", "masked_select", "_linalg_check_errors", "equal")


def make_frame(waveform, tx=1, constellation="qpsk"):
    return uf.Frame(WAVEFORMS[waveform](), 12, constellation, tx=tx)


def network(*link, iterations=3, **options):
    """On a frame of its own, so that no table has been built."""
    return uf.pretrained("unfolded_net", make_frame(*link), iterations=iterations, **options)


def shortest(*link):
    """One round on the pilots and one layer. The others repeat the same operations, and tracing each takes seconds."""
    receiver = network(*link, iterations=1)
    (fit,) = (step for step in receiver.initialiser.modules() if isinstance(step, PilotFit))
    del fit.updates[1:], fit.noise_estimates[1:]
    return receiver


def received(*link, on_grid=False, seed=0):
    frame = make_frame(*link)
    samples = uf.Simulator(frame, "peda")(3, 15, seed=seed).samples
    return frame.waveform.demodulate(samples, frame.symbols) if on_grid else samples


def llr(receiver, signal):
    return (receiver.from_grid(signal) if signal.ndim == 4 else receiver(signal)).llr


def assert_close(ours, theirs, tolerance=1e-4):
    assert ours.shape == theirs.shape and (ours - theirs).abs().max() <= tolerance * theirs.abs().max()


class Dispatched(TorchDispatchMode):
    """Collects the operations that are called."""

    def __init__(self):
        super().__init__()
        self.operations = set()

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or each operation passes through the compiler's wrapper

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.operations.add(operation)
        return operation(*args, **kwargs or {})


class OnHost(Strict):
    """Lists the operations that touch a tensor on the CPU."""

    def __init__(self):
        super().__init__()
        self.on_host = []

    def run(self, operation, args, kwargs, away):
        result = super().run(operation, args, kwargs, away)
        if any(tensor.is_cpu for tensor in tensors_in((args, *kwargs.values(), result))):
            self.on_host.append(operation.name())
        return result


def operations(receiver, signal):
    """The names of those that a call makes once the tables are built."""
    llr(receiver, signal)
    with Dispatched() as calls:
        llr(receiver, signal)
    return {operation.name() for operation in calls.operations}


@pytest.mark.parametrize(("link", "on_grid"), [(("fbmc", 2, "16qam"), False), (("ofdm", 1, "qpsk"), True)], ids=str)
def test_the_shortest_network_has_every_operation_of_the_whole(link, on_grid):
    signal = received(*link, on_grid=on_grid)
    assert operations(shortest(*link), signal) == operations(network(*link, iterations=6), signal)


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_no_operation_reads_the_data_or_solves_an_eigenproblem(link):
    receiver = shortest(*link)
    for signal in received(*link), received(*link, on_grid=True):
        names = operations(receiver, signal)
        assert "aten::linalg_cholesky_ex" in names
        assert not {name for name in names if any(word in name for word in FORBIDDEN)}


@pytest.mark.parametrize(
    ("link", "on_grid"),
    [
        (("ofdm", 2, "qpsk"), False),
        (("fbmc", 1, "16qam"), False),
        (("fmt", 1, "qpsk"), True),
        (("gfdm", 2, "16qam"), True),
    ],
    ids=str,
)
def test_on_another_device_only_the_first_call_copies_from_the_host(link, on_grid):
    receiver, signal = network(*link).to(META), received(*link, on_grid=on_grid).to(META)
    with OnHost() as first:
        llr(receiver, signal)
    with OnHost() as second:
        result = llr(receiver, signal)
    assert result.is_meta and result.shape == (3, receiver.frame.bits)
    assert first.on_host and not second.on_host


def test_a_receiver_that_was_never_called_compiles_to_one_graph():
    link, graphs = ("fbmc", 1, "qpsk"), []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    compiled, receiver = torch.compile(llr, fullgraph=True, backend=backend), shortest(*link)
    for seed in range(2):
        signal = received(*link, seed=seed)
        assert_close(compiled(receiver, signal), llr(shortest(*link), signal))
    assert len(graphs) == 1


@pytest.mark.cuda
@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.parametrize("link", LINKS, ids=str)
def test_it_replays_as_a_cuda_graph(link, on_grid):
    receiver = network(*link).cuda()
    signal, later = (received(*link, on_grid=on_grid, seed=seed).cuda() for seed in range(2))
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):  # tables, FFT plans and workspaces cannot be made during a capture
        for _ in range(3):
            llr(receiver, signal)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        result = llr(receiver, signal)
    signal.copy_(later)
    graph.replay()
    assert_close(result, llr(receiver, later))
