"""Real-linear maps P from the payload's symbols to the grid, each with its adjoint.

The payload's side is [batch, stream, subcarrier, symbol] and the grid's [batch, tx, subcarrier, symbol]. P acts on
blocks of a few points, which within this file are [batch, stream or tx, point, block].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_name, find_name
from unfolded.link.pairing import pair_points
from unfolded.tensors import as_complex, constant, power
from unfolded.waveforms import Waveform
from unfolded.waveforms.learnable import Learnable, derived, is_learnable, present

NAMES = ("alamouti", "dft")
MANY = 12  # symbols, whose sum at a point is nearly Gaussian
LEAST_SINGULAR = 1e-6  # of the greatest singular value

Filter = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""LMMSE on axis 1: from the Gram matrix, the matched filter and the symbols' variances to output, gain and error."""


class Blocks(NamedTuple):
    """Blocks of one size, as places [point, block] in a flattened [subcarrier, symbol]."""

    grid: np.ndarray
    payload: np.ndarray


class Precoder(nn.Module, ABC):
    """A map P from the payload's symbols to the grid.

    Attributes:
        streams: on the payload's side.
        payload_mask: bool [subcarrier, symbol], where that side has symbols.
        load: payload symbols for each payload point of the grid.
        spreads: whether each point holds a sum of many symbols.
        coherence: the greatest eigenvalue of the antennas' covariance at a point; one if they are uncorrelated.
        spill: [symbol], the share of an OQAM symbol's intrinsic interference that the map does not leave imaginary.
    """

    learnable = False

    def __init__(self, mask: np.ndarray, streams: int, groups: Sequence[Blocks]) -> None:
        super().__init__()
        self.streams, self.groups, self.coherence = streams, list(groups), 1.0
        self.payload_mask, self.spill = np.zeros_like(mask), np.zeros(mask.shape[1])
        for blocks in groups:
            self.payload_mask.flat[blocks.payload] = True
        self.spreads = max(len(blocks.payload) for blocks in groups) >= MANY
        self.load = streams * float(self.payload_mask.sum() / mask.sum())

    @abstractmethod
    def describe(self) -> str | np.ndarray:
        """Its name or matrix, as the `precoder` argument of `Frame`."""

    def forward(self, symbols: Tensor) -> Tensor:
        """P·u. It is zero off the payload."""
        return self._placed("grid", map(self._encode, self._taken("payload", symbols)))

    def adjoint(self, grid: Tensor) -> Tensor:
        """Pᴴ·x, so that Re⟨P·u, x⟩ = Re⟨u, Pᴴ·x⟩."""
        return self._placed("payload", map(self._adjoint, self._taken("grid", grid)))

    def pooled(self, values: Tensor) -> Tensor:
        """The mean over each block of each stream, on the payload's side."""
        return self._placed("payload", (part.mean(-2, True).expand_as(part) for part in self._taken("payload", values)))

    def covariance(self, variance: Tensor) -> Tensor:
        """[batch, tx, tx, subcarrier, symbol]: P·diag(v)·Pᴴ at each point of the grid."""
        return self._placed("grid", map(self._covariance, self._taken("payload", variance)))

    def equalise(self, lmmse: Filter, gram: Tensor, matched: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        """The payload's LMMSE filter, from HᴴH/σ² and Hᴴr/σ² on the grid and the variances on its own side."""
        parts = zip(
            self._taken("grid", gram), self._taken("grid", matched), self._taken("payload", variance), strict=True
        )
        results = zip(*(self._equalise(lmmse, *part) for part in parts), strict=True)
        return tuple(self._placed("payload", result) for result in results)

    @constant
    def spilt(self) -> np.ndarray:
        return self.spill

    @abstractmethod
    def _encode(self, symbols: Tensor) -> Tensor: ...

    @abstractmethod
    def _adjoint(self, grid: Tensor) -> Tensor: ...

    @abstractmethod
    def _covariance(self, variance: Tensor) -> Tensor: ...

    @abstractmethod
    def _equalise(self, lmmse: Filter, gram: Tensor, matched: Tensor, variance: Tensor) -> Iterable[Tensor]: ...

    def _taken(self, side: str, values: Tensor) -> Iterator[Tensor]:
        values = values.expand(*values.shape[:-2], *self.payload_mask.shape).flatten(-2)
        for group, blocks in enumerate(self.groups):
            places = self._places(side, group, like=values)
            yield values.index_select(-1, places).unflatten(-1, getattr(blocks, side).shape)

    def _placed(self, side: str, parts: Iterable[Tensor]) -> Tensor:
        values = pad(torch.cat([part.flatten(-2) for part in parts], -1), (0, 1))
        return values.index_select(-1, self._slots(side, like=values)).unflatten(-1, self.payload_mask.shape)

    @constant
    def _places(self, side: str, group: int) -> np.ndarray:
        return getattr(self.groups[group], side).ravel()

    @constant
    def _slots(self, side: str) -> np.ndarray:
        """Each point's index among the points of all blocks. Points in no block get the index past the end."""
        places = np.concatenate([getattr(blocks, side).ravel() for blocks in self.groups])
        slots = np.full(self.payload_mask.size, len(places))
        slots[places] = np.arange(len(places))
        return slots


class Matrix(Precoder):
    """x = A·u on each block. The filter solves the block's normal equations, AᴴHᴴHA, exactly.

    Args:
        matrix: A. Its rows are [tx, point], or [point] if it acts on each antenna alike. Its energy is held.
    """

    def __init__(self, mask: np.ndarray, tx: int, blocks: Blocks, matrix: np.ndarray, source: Any = None) -> None:
        points, symbols = len(blocks.grid), len(blocks.payload)
        self.each = tx if len(matrix) == points else 1
        super().__init__(mask, self.each * matrix.shape[1] // symbols, [blocks])
        self._matrix, self._shape = matrix, (tx, points, self.streams, symbols)
        self._learned = Learnable(source, matrix.reshape(1, -1)) if is_learnable(source) else None
        self.learnable = self._learned is not None
        if points == 1:  # training may gather all the power in one beam
            self.coherence = float(tx if self.learnable else np.linalg.norm(matrix, 2) ** 2)

    def describe(self) -> str | np.ndarray:
        return self._values().numpy(force=True)

    def _values(self) -> Tensor:
        return present(self._learned, self._matrix).reshape(self._matrix.shape)

    @derived
    def _table(self) -> Tensor:
        """[tx, point, stream, symbol]."""
        return torch.block_diag(*[self._values()] * self.each).reshape(self._shape)

    def _encode(self, symbols: Tensor) -> Tensor:
        table = self._table(like=symbols)
        symbols = as_complex(symbols) if table.is_complex() else symbols
        return torch.einsum("tpsk,bskg->btpg", table.to(symbols.dtype), symbols)

    def _adjoint(self, grid: Tensor) -> Tensor:
        table = self._table(like=grid)
        grid = as_complex(grid) if table.is_complex() else grid
        return torch.einsum("tpsk,btpg->bskg", table.conj().to(grid.dtype), grid)

    def _covariance(self, variance: Tensor) -> Tensor:
        table = self._table(like=variance)
        return torch.einsum("tupsk,bskg->btupg", table[:, None] * table.conj(), variance.to(table.dtype))

    def _equalise(self, lmmse: Filter, gram: Tensor, matched: Tensor, variance: Tensor) -> Iterable[Tensor]:
        table = self._table(like=matched).flatten(2).to(matched.dtype)
        gram = torch.einsum("btupg,upc->btpcg", gram.to(matched.dtype), table)
        gram = torch.einsum("tpa,btpcg->bacg", table.conj(), gram)
        results = lmmse(gram, torch.einsum("tpa,btpg->bag", table.conj(), matched), variance.flatten(1, 2))
        return (result.unflatten(1, self._shape[2:]) for result in results)


class Alamouti(Matrix):
    """On each pair of points, antenna 0 sends (a, b) and antenna 1 s·(−b*, a*), with a sign s (Alamouti, 1998).

    With the second point and the second symbol conjugated, that is a matrix.
    """

    def __init__(self, waveform: Waveform, mask: np.ndarray, ascending: np.ndarray) -> None:
        pairs, self.signs, spill = pair_points(waveform, mask, ascending)
        super().__init__(mask, 2, Blocks(pairs, pairs), np.array([[1.0, 0], [0, 1], [0, -1], [1, 0]]))
        self.spill = spill

    def describe(self) -> str:
        return "alamouti"

    def _encode(self, symbols: Tensor) -> Tensor:
        return _second_conjugated(super()._encode(_second_conjugated(symbols))) * self._signs(like=symbols)

    def _adjoint(self, grid: Tensor) -> Tensor:
        return _second_conjugated(super()._adjoint(_second_conjugated(grid) * self._signs(like=grid)))

    def _equalise(self, lmmse: Filter, gram: Tensor, matched: Tensor, variance: Tensor) -> Iterable[Tensor]:
        signs = self._signs(like=matched)
        gram, matched = _second_conjugated(gram) * (signs[:, None] * signs), _second_conjugated(matched) * signs
        return map(_second_conjugated, super()._equalise(lmmse, gram, matched, variance))

    @constant
    def _signs(self) -> np.ndarray:
        """[tx, 1, block]."""
        return np.stack([np.ones_like(self.signs), self.signs])[:, None]


class DFT(Precoder):
    """A unitary DFT over each symbol's payload on each antenna: transform precoding, TS 38.211 section 6.3.1.4.

    With one variance for a whole block, the filter is diagonal on the grid, and each symbol gets its mean gain.
    """

    def describe(self) -> str:
        return "dft"

    def _encode(self, symbols: Tensor) -> Tensor:
        return torch.fft.fft(symbols, dim=-2, norm="ortho")

    def _adjoint(self, grid: Tensor) -> Tensor:
        return torch.fft.ifft(grid, dim=-2, norm="ortho")

    def _covariance(self, variance: Tensor) -> Tensor:
        eye = torch.eye(self.streams, dtype=variance.dtype, device=variance.device)[:, :, None, None]
        return eye * variance.mean(-2, keepdim=True).expand_as(variance)[:, None]

    def _equalise(self, lmmse: Filter, gram: Tensor, matched: Tensor, variance: Tensor) -> Iterable[Tensor]:
        output, *others = lmmse(gram, matched, variance.mean(-2, keepdim=True))
        return self._adjoint(output), *(part.mean(-2, keepdim=True).expand(output.shape) for part in others)


def for_file(precoder: Precoder) -> np.ndarray:
    """Its matrix, or the bytes of its name, as not every format holds text."""
    described = precoder.describe()
    return np.array(list(described.encode()), np.uint8) if isinstance(described, str) else described


def from_file(given: Any) -> Any:
    """The name that `for_file` wrote, or that was typed in any letter case. Anything else is left as it is."""
    text = isinstance(given, np.ndarray) and given.dtype == np.uint8 and given.tobytes().decode("latin-1")
    return find_name(text or given, NAMES) or given


def antennas_of(precoder: Any) -> int:
    """The transmit antennas that a precoder implies, where nothing else tells."""
    return 2 if isinstance(precoder, str) and precoder == "alamouti" else 1


def make_precoder(given: Any, waveform: Waveform, mask: np.ndarray, ascending: np.ndarray, tx: int) -> Precoder:
    """From a name or a matrix, for a grid whose payload is where `mask` is."""
    if not isinstance(given, str):
        return _own_matrix(given, waveform, mask, ascending, tx)
    check_name("precoder", given, NAMES)
    if given == "alamouti":
        if tx != 2:
            raise UnfoldedError(f"precoder=alamouti sends from two antennas, not {tx}: use tx=2")
        return Alamouti(waveform, mask, ascending)
    if waveform.real:
        raise UnfoldedError("precoder=dft makes complex symbols, and OQAM carries real ones: use waveform=ofdm")
    counts, (grid, payload) = mask.sum(0), (_in_order(mask, order) for order in (ascending, np.arange(len(mask))))
    sizes = np.repeat(counts, counts)
    groups = [
        Blocks(*(places[sizes == size].reshape(-1, size).T for places in (grid, payload))) for size in np.unique(sizes)
    ]
    return DFT(mask, tx, groups)


def _own_matrix(given: Any, waveform: Waveform, mask: np.ndarray, ascending: np.ndarray, tx: int) -> Matrix:
    matrix = _checked_matrix(given, waveform)
    rows, columns = matrix.shape
    grid, counts = _in_order(mask, ascending), mask.sum(0)
    if rows == tx:
        return Matrix(mask, tx, Blocks(grid[None], grid[None]), matrix, given)
    if (counts % rows).any():
        raise UnfoldedError(
            f"a precoder of {rows} rows does not fit a symbol's {counts[counts % rows > 0][0]} payload points: give it "
            f"rows that divide them, or set tx={rows} to make it one over antennas"
        )
    payload = _in_order(mask & (mask.cumsum(0) <= counts // rows * columns), np.arange(len(mask)))
    return Matrix(mask, tx, Blocks(grid.reshape(-1, rows).T, payload.reshape(-1, columns).T), matrix, given)


def _checked_matrix(given: Any, waveform: Waveform) -> np.ndarray:
    """Scaled so that its rows have a mean energy of one."""
    matrix = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    if matrix.ndim != 2 or not matrix.size or matrix.dtype.kind not in "iufc" or not np.isfinite(matrix).all():
        raise UnfoldedError(
            f"precoder must be {' or '.join(NAMES)}, or a matrix of finite numbers [antennas or subcarriers, symbols]"
        )
    if (rank := np.linalg.matrix_rank(matrix, rtol=LEAST_SINGULAR)) < matrix.shape[1]:
        raise UnfoldedError(
            f"the precoder loses symbols: it takes {matrix.shape[1]} and has rank {rank}. Give it independent columns"
        )
    if waveform.real and np.abs(matrix.imag).max() > 1e-9 * np.abs(matrix).max():
        raise UnfoldedError("OQAM carries real symbols, so its precoder must be real: use a real one, or waveform=ofdm")
    matrix = matrix.real.astype(float) if waveform.real else matrix.astype(complex)
    return matrix * (len(matrix) / power(torch.from_numpy(matrix)).sum().item()) ** 0.5


def _in_order(mask: np.ndarray, subcarriers: np.ndarray) -> np.ndarray:
    """The masked places, symbol after symbol, and within a symbol in this order."""
    symbol, row = np.nonzero(mask[subcarriers].T)
    return subcarriers[row] * mask.shape[1] + symbol


def _second_conjugated(values: Tensor) -> Tensor:
    first, second = values.unbind(-2)
    return torch.stack([first, second.conj()], -2)
