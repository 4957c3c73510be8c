"""The convention, on cases counted by hand."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

import unfolded as uf
from unfolded.evaluation.cost import measure_cost

pytestmark = pytest.mark.filterwarnings("error::unfolded.UnfoldedWarning")
linalg = torch.linalg


def real(*shape):
    return torch.rand(*shape) + 1


def cplx(*shape):
    return torch.complex(real(*shape), real(*shape))


def definite(make, *batch, n=6):
    root = make(*batch, n, n)
    return root @ root.mH + torch.eye(n)


def cost(work, *inputs):
    return measure_cost(work, *inputs, latency=False)


CASES = {
    "real sum, broadcast": (torch.add, [real(3, 1), real(5)], 15),
    "complex sum": (torch.sub, [cplx(10), cplx(10)], 20),
    "complex plus real": (lambda z: z + 1, [cplx(10)], 10),
    "scaled sum": (lambda a, b: torch.add(a, b, alpha=2), [cplx(10), cplx(10)], 40),
    "complex product": (lambda a, b: a * b.conj(), [cplx(10), cplx(10)], 60),
    "complex times real": (torch.mul, [cplx(10), real(10)], 20),
    "real times a complex number": (lambda x: x * (1 + 2j), [real(10)], 20),
    "complex over real": (torch.div, [cplx(10), real(10)], 20),
    "complex quotient": (torch.div, [cplx(10), cplx(10)], 110),
    "in place and into out": (lambda z: torch.mul(z.clone().mul_(z), z, out=torch.empty_like(z)), [cplx(10)], 120),
    "multiply-add": (torch.addcmul, [cplx(10), cplx(10), cplx(10)], 80),
    "magnitude": (torch.abs, [cplx(10)], 40),
    "functions": (lambda x, z: (x.exp().tanh(), z.exp()), [real(10), cplx(10)], 20 + 60),
    "clamp": (lambda x: x.clamp(0, 1).clamp(min=0), [real(10)], 30),
    "moves": (lambda z: torch.cat([z.mH, z.T]).flip(0)[[0, 1]].to(torch.complex128), [cplx(4, 4)], 0),
    "integers": (lambda i: ((i + 1) % 3 == 0).sum(), [torch.arange(9)], 0),
    "sum and mean": (lambda z: (z.sum(1), z.mean(1)), [cplx(3, 10)], 60 + 66),
    "norm": (lambda z: linalg.vector_norm(z, dim=1), [cplx(3, 10)], 3 * (20 + 20 + 1)),
    "softmax": (lambda x: x.softmax(1), [real(3, 10)], 150),
    "sort": (lambda x: (x.sort(0), x.sort(dim=1, stable=True)), [real(4, 8)], 32 * 2 + 32 * 3),
    "top 4": (lambda x: x.topk(4), [real(3, 10)], 60),
    "index_add": (lambda z, w: z.index_add(0, torch.tensor([0, 0, 1]), w), [cplx(9, 2), cplx(3, 2)], 12),
    "real product": (torch.matmul, [real(3, 4), real(4, 5)], 2 * 60),
    "complex matrices, broadcast": (torch.matmul, [cplx(7, 3, 4), cplx(4, 5)], 7 * 8 * 60),
    "einsum": (lambda h, y: torch.einsum("brt,br->bt", h.conj(), y), [cplx(7, 4, 2), cplx(7, 4)], 8 * 56),
    "the same, elementwise": (lambda h, y: (h.conj() * y[..., None]).sum(1), [cplx(7, 4, 2), cplx(7, 4)], 8 * 56),
    "FFT": (torch.fft.fft, [cplx(3, 64)], 3 * 5 * 64 * 6),
    "padded inverse FFT": (lambda z: torch.fft.ifft(z, 16, dim=0), [cplx(5, 3)], 3 * 5 * 16 * 4),
    "2-D FFT": (torch.fft.fft2, [cplx(8, 16)], 5 * 128 * 7),
    "real FFT and back": (lambda x: torch.fft.irfft(torch.fft.rfft(x)), [real(64)], 5 * 64 * 6),
    "Cholesky": (linalg.cholesky, [definite(real, 5)], 5 * 72),
    "complex Cholesky": (linalg.cholesky, [definite(cplx)], 4 * 72),
    "triangular": (lambda a, b: linalg.solve_triangular(a, b, upper=True), [cplx(6, 6), cplx(5, 6, 2)], 4 * 36 * 10),
    "from the right": (
        lambda a, b: linalg.solve_triangular(a, b, upper=True, left=False),
        [real(6, 6), real(2, 6)],
        72,
    ),
    "Cholesky solve": (torch.cholesky_solve, [real(6, 2), real(6, 6)], 2 * 36 * 2),
    "solve": (linalg.solve, [definite(cplx, 5), cplx(5, 6)], 5 * 4 * (144 + 72)),
    "inverse": (linalg.inv, [definite(real)], 432),
    "determinant": (linalg.slogdet, [definite(real)], 144),
    "QR": (linalg.qr, [cplx(8, 3)], 4 * 2 * (144 - 18)),
    "eigh": (linalg.eigh, [definite(cplx)], 4 * 9 * 216),
    "SVD": (lambda a: linalg.svd(a, full_matrices=False), [real(3, 8)], 6 * 72 + 20 * 27),
    "grouped convolution": (nn.Conv2d(4, 6, 3, stride=2, groups=2), [real(1, 4, 9, 9)], 2 * (6 * 16) * (2 * 9)),
    "transposed convolution": (nn.ConvTranspose1d(4, 6, 3, stride=2), [real(1, 4, 10)], 2 * 40 * 18),
    # Three real convolutions, the sums of the parts of 10 inputs and 6 weights, and 6 operations on each output.
    "complex convolution": (functional.conv1d, [cplx(1, 1, 10), cplx(2, 1, 3)], 3 * 2 * 16 * 3 + 10 + 6 + 6 * 16),
    "pooling": (nn.Sequential(nn.AvgPool2d(2), nn.MaxPool2d((1, 2))), [real(1, 4, 4)], 16 + 4),
    "layer norm": (nn.LayerNorm(10), [real(3, 10)], 7 * 30),
    "batch norm": (nn.BatchNorm1d(10), [real(3, 10)], 4 * 30),
    # For each of 7 steps: four gates on 5 inputs and 3 states, and 13 operations on each state.
    "LSTM": (nn.LSTM(5, 3, batch_first=True), [real(1, 7, 5)], 7 * (2 * 12 * 8 + 13 * 3)),
    "GRU": (nn.GRU(5, 3), [real(7, 1, 5)], 7 * (2 * 9 * 8 + 10 * 3)),
    # For each of 2 heads: scaling Q and K, two products, and the softmax.
    "attention": (functional.scaled_dot_product_attention, [real(1, 2, 6, 4)] * 3, 2 * (48 + 2 * 2 * 144 + 5 * 36)),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_by_hand(case, inference):
    work, inputs, expected = CASES[case]
    with torch.inference_mode(inference):
        assert cost(work, *(value.clone() for value in inputs)).flops == expected


def test_a_linear_detector():
    """x = (HᴴH + σ²I)⁻¹Hᴴy for 100 points with 4 antennas and 3 streams."""

    def detector(y, h, variance):
        return linalg.solve(h.mH @ h + variance * torch.eye(3), h.mH @ y)

    found = cost(detector, cplx(100, 4, 1), cplx(100, 4, 3), 0.1)
    assert found.by_operator == {
        "bmm": 100 * 8 * (36 + 12),
        "_linalg_solve_ex": 100 * 4 * (18 + 18),
        "add": 100 * 9,
        "mul": 9,
    }


def test_the_products_of_a_transformer_are_those_that_pytorch_counts():
    """In evaluation mode the layer is one fused operator, in which PyTorch's counter finds nothing."""
    layer, x = nn.TransformerEncoderLayer(8, 2, 16, dropout=0, batch_first=True), real(3, 5, 8)
    with FlopCounterMode(display=False) as theirs, nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
        layer(x)
    ours = cost(layer, x)
    assert sum(ours.by_operator.get(name, 0) for name in ("mm", "bmm", "addmm")) == theirs.get_total_flops() > 0
    assert ours.by_operator["native_layer_norm"] == 2 * 7 * 120
    assert layer.training and torch.backends.mha.get_fastpath_enabled() and torch.backends.mkldnn.enabled


@pytest.mark.parametrize(
    ("work", "given", "name"),
    [
        (linalg.matrix_exp, real(3, 3), "the operator aten.linalg_matrix_exp"),
        (lambda a: a @ torch.ones(3, 3), torch.eye(3).to_sparse(), "the operator aten."),
        (lambda x: np.fft.fft(x.numpy()), real(8), "NumPy in test_flops.py"),
        (lambda x: np.linalg.inv(x), real(3, 3), "NumPy in test_flops.py"),
        (lambda x: sum(x.tolist()), real(8), "Python in test_flops.py"),
        (lambda x: x.data_ptr(), real(8), "a kernel in test_flops.py"),
        (lambda x: torch.ops.higher_order.cond(x[0] > 0, torch.exp, torch.sin, (x,)), real(8), "the operator cond"),
        (np.fft.fft, np.ones(8), "NumPy on its inputs"),
    ],
)
def test_what_cannot_be_counted_is_named(work, given, name):
    with pytest.warns(uf.UnfoldedWarning, match=f"lower bound.*{name}"):
        assert cost(work, given).uncounted[0].startswith(name)
