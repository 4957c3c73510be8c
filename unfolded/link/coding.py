"""Sionna's 5G LDPC code, fitted to a frame."""

import math
import sys
from contextlib import suppress
from fractions import Fraction
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.link.frame import Frame, check_frame
from unfolded.tensors import as_tensor, constant

LOWEST_RATE, DEFAULT_RATE, HIGHEST_RATE = 1 / 5, 1 / 2, 948 / 1024
SHORTEST, LONGEST, LONGEST_AT_LOW_RATE = 12, 8448, 3824  # message bits; below rate 1/3 only base graph 2 serves
CLIP = 20.0  # where Sionna's decoder clips its LLRs
CHANNEL_CLIP = 14.0  # a check node's message is at most 16.6 in single precision, and must outweigh a channel LLR
NEGLIGIBLE_ERRORS = 1e-3  # expected wrong bits in a codeword, below which its soft output is final
CPU_CHUNK, DEVICE_CHUNK = 2**17, 2**22  # bits at once; the decoder holds about a hundred values for each


class LDPC:
    """The 5G code of TS 38.212 with an interleaver and a scrambler. Calling it gives extrinsic LLRs, for `turbo`.

    Each transmit antenna has codewords of its own: as few as the standard's longest allows, and equally long. The bits
    that are left over, fewer than the codewords, are padding.

    Args:
        rate: from 1/5 to 948/1024, as a number or as text such as "2/3". By default 1/2.
        iterations: of belief propagation, at most.
        message_bits: in place of `rate`, the message of a frame, which the antennas share equally. Frames with
            different pilots then carry the same message, each at the rate that fills it.

    Attributes:
        k, n: the message bits and the sent bits of a codeword.
        blocks, message_bits: the codewords and the message bits in a frame, antenna after antenna.
        fixed_message: whether `message_bits` was given, so that `with_frame` keeps it and not the rate.
    """

    fixed_message = False

    def __init__(
        self, frame: Frame, rate: float | str | None = None, iterations: int = 20, *, message_bits: int | None = None
    ) -> None:
        check_frame("a code", frame)
        check_count("code.iterations", iterations, 1, 1000)
        self.frame, self.iterations, self._room = frame, iterations, frame.bits // frame.streams
        if message_bits is None:
            self.rate = _checked_rate(DEFAULT_RATE if rate is None else rate)
            each, self.n, self.k = _sizes(self._room, self.rate)
        elif rate is None:
            each, self.n, self.k = _fitted_sizes(self._room, frame.streams, message_bits)
            self.rate, self.fixed_message = self.k / self.n, True
        else:
            raise UnfoldedError("code.message_bits takes the place of code.rate: set one of the two to null")
        if self.k < SHORTEST:
            raise UnfoldedError(
                f"a codeword needs {SHORTEST} message bits, and an antenna's {self._room} bits hold {self.k} at rate "
                f"{self.rate:.3g}: raise frame.symbols, the constellation or code.rate"
            )
        self.blocks = each * frame.streams
        self.message_bits = self.blocks * self.k
        self._built: dict[torch.device, tuple[Any, Any, Any]] = {}
        import_ldpc()

    def __str__(self) -> str:
        return f"LDPC ({self.n}, {self.k})" + f" × {self.blocks}" * (self.blocks > 1)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_built": {}}  # Sionna's blocks are built again where they are needed

    def with_frame(self, frame: Frame) -> Self:
        if self.fixed_message:
            return type(self)(frame, None, self.iterations, message_bits=self.message_bits)
        return type(self)(frame, self.rate, self.iterations)

    def check_frame(self, frame: Frame) -> None:
        if (frame.bits, frame.streams) != (self.frame.bits, self.frame.streams):
            raise UnfoldedError("the code was built for another frame: build both from one Frame")

    def encode(self, message: Tensor) -> Tensor:
        """Bits [batch, message_bits] to the frame's payload, uint8 [batch, bits]."""
        message = _checked("message", message, self.message_bits)
        if not ((message == 0) | (message == 1)).all():
            raise UnfoldedError("the message is not all 0 or 1: pass one bit in each entry")
        encoder = self._parts(message.device)[0]
        words = torch.cat([encoder(part) for part in _chunks(message.reshape(-1, self.k), self.n)])
        return self._interleaved(words, 0).to(torch.uint8) ^ self._scrambler(like=words)

    @torch.no_grad()
    def decode(self, llr: Tensor) -> Tensor:
        """The frame's LLRs [batch, bits] to its message, uint8 [batch, message_bits]."""
        words = self._codewords(llr)
        beliefs = propagate(self._parts(words.device)[1], words, self.iterations)
        return (beliefs > 0).reshape(len(llr), -1).to(torch.uint8)

    def __call__(self, llr: Tensor) -> Tensor:
        """Extrinsic LLRs [batch, bits], from channel LLRs of the same shape."""
        words = self._codewords(llr)
        extrinsic = propagate(self._parts(words.device)[2], words, self.iterations) - words
        return self._flipped(self._interleaved(extrinsic, -CLIP)).to(as_tensor(llr).dtype)

    @torch.no_grad()
    def confirms(self, llr: Tensor, message: Tensor) -> Tensor:
        """bool [batch]: whether the decoder ends on this message's codewords. There is no checksum besides."""
        words, message = self._codewords(llr), _checked("message", message, self.message_bits)
        beliefs, found = _graph(self._parts(words.device)[1]).decode(words, self.iterations)
        return found.view(len(llr), -1).all(1) & ((beliefs > 0).view(len(llr), -1) == message).all(1)

    def _codewords(self, llr: Tensor) -> Tensor:
        """LLRs [codeword, n], with the scrambler and the interleaver undone."""
        llr = self._flipped(_checked("LLRs", llr, self.frame.bits).nan_to_num().clamp(-CHANNEL_CLIP, CHANNEL_CLIP))
        rows = llr.reshape(-1, self._room).index_select(1, self._order(True, like=llr))
        return rows[:, : self.blocks // self.frame.streams * self.n].reshape(-1, self.n)

    def _interleaved(self, words: Tensor, padding: float) -> Tensor:
        """[codeword, n] to [batch, bits]."""
        rows = words.reshape(-1, self.blocks // self.frame.streams * self.n)
        rows = pad(rows, (0, self._room - rows.shape[1]), value=padding)
        return rows.index_select(1, self._order(False, like=rows)).reshape(-1, self.frame.bits)

    def _flipped(self, llr: Tensor) -> Tensor:
        return torch.where(self._scrambler(like=llr) > 0, -llr, llr)

    def _parts(self, device: torch.device) -> tuple[Any, Any, Any]:
        """The encoder, and the decoders to the message and to the codeword."""
        if device not in self._built:
            with torch.inference_mode(False):
                encoder = import_ldpc().LDPC5GEncoder(
                    self.k, self.n, check_input=False, device=str(device), precision="single"
                )
                message, word = (soft_decoder(encoder, only) for only in (True, False))
            self._built[device] = encoder, message, word
        return self._built[device]

    @constant
    def _order(self, inverse: bool) -> np.ndarray:
        """The interleaver of one antenna's bits. NumPy guarantees that `RandomState` never changes its numbers."""
        order = np.random.RandomState(0).permutation(self._room)
        return np.argsort(order) if inverse else order

    @constant
    def _scrambler(self) -> np.ndarray:
        """Receivers learn the channel from the payload, which must look random whatever the message is."""
        return (np.random.RandomState(1).random_sample(self.frame.bits) < 0.5).astype(np.uint8)


def check_code(code: object, frame: Frame) -> None:
    if not isinstance(code, LDPC):
        raise UnfoldedError(f"code must be an unfolded.LDPC, as LDPC(frame, rate=0.5), not {code!r}")
    code.check_frame(frame)


def soft_decoder(encoder: Any, return_infobits: bool) -> Any:
    """The `LDPC5GDecoder` that `propagate` takes: it gives the LLRs of the message, or else of the codeword."""
    options = {"cn_update": "boxplus", "hard_out": False, "return_state": True, "llr_max": CLIP, "precision": "single"}
    return import_ldpc().LDPC5GDecoder(encoder, return_infobits=return_infobits, device=encoder.device, **options)


def propagate(decoder: Any, words: Tensor, iterations: int) -> Tensor:
    """What Sionna's `LDPC5GDecoder` gives for LLRs [codeword, n], but each stops once its parity checks hold."""
    return _graph(decoder).decode(words, iterations)[0]


class _Graph:
    """The Tanner graph of an `LDPC5GDecoder`, with the punctured bits that it hides and the parity checks need."""

    def __init__(self, decoder: Any) -> None:
        encoder, self.decoder = decoder.encoder, decoder
        self.step = import_ldpc().LDPCBPDecoder.call  # without the rate matching
        self.soft = not decoder._return_infobits
        self.checks, self.bits = (torch.from_numpy(ends).long().to(decoder.device) for ends in decoder.pcm.nonzero())
        # TS 38.212 section 5.4.2: the first 2Z bits are punctured, and the filler bits are known zeros.
        nodes = torch.arange(decoder.num_vns, device=decoder.device)
        filler = (nodes >= encoder.k) & (nodes < encoder.k_ldpc)
        self.known, self.sent = -CLIP * filler, nodes[~filler][2 * encoder.z :][: encoder.n]
        if encoder.num_bits_per_symbol is not None:
            self.sent = self.sent[encoder.out_int]
        self.wanted = self.sent if self.soft else nodes[: encoder.k]

    def decode(self, words: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The LLRs of the message or of the sent bits, and bool [codeword]: whether they are those of a codeword."""
        parts = [self._iterate(part, iterations) for part in _chunks(words.to(self.known), words.shape[1])]
        beliefs, found = (torch.cat(values).to(words.device) for values in zip(*parts, strict=True))
        return beliefs, found

    def _iterate(self, words: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        llr = self.known.expand(len(words), -1).index_copy(1, self.sent, words.clamp(-CHANNEL_CLIP, CHANNEL_CLIP))
        result, messages, rows = llr, None, torch.arange(len(llr), device=llr.device)
        found = torch.zeros_like(rows, dtype=torch.bool)
        for _ in range(iterations):
            beliefs, messages = self.step(self.decoder, llr, num_iter=1, msg_v2c=messages)
            done = self._is_codeword(beliefs)
            result, found = result.index_copy(0, rows, beliefs), found.index_copy(0, rows, done)
            if self.soft:  # extrinsic LLRs go on growing after the decisions are right
                done = done & (torch.sigmoid(-beliefs[:, self.sent].abs()).sum(1) <= NEGLIGIBLE_ERRORS)
            if done.all():
                break
            if done.any():
                rows, llr, messages = rows[~done], llr[~done], messages[~done]
        return result[:, self.wanted], found

    def _is_codeword(self, beliefs: Tensor) -> Tensor:
        """Whether all parity checks hold. An LLR of zero is an erasure, or silence would be the all-zero codeword."""
        ones = (beliefs > 0).T.to(torch.int32, memory_format=torch.contiguous_format)
        sums = ones.new_zeros(self.decoder.num_cns, len(beliefs)).index_add_(0, self.checks, ones[self.bits])
        return ~(sums & 1).any(0) & (beliefs.abs() > 0).all(1)


def _graph(decoder: Any) -> _Graph:
    if not hasattr(decoder, "unfolded_graph"):
        with torch.inference_mode(False):
            decoder.unfolded_graph = _Graph(decoder)
    return decoder.unfolded_graph


def import_ldpc(user: str = "the LDPC code") -> ModuleType:
    """Sionna's module, or one line that says how to install it."""
    # Its first import reseeds every usable device. `device_count` also counts GPUs whose driver is too old.
    reseeds_cuda = "sionna.phy" not in sys.modules and torch.cuda.is_available()
    try:
        with torch.random.fork_rng(range(torch.cuda.device_count() if reseeds_cuda else 0)):
            from sionna.phy.fec import ldpc
    except ImportError as error:
        raise UnfoldedError(f"{user} needs Sionna: install it with pip install 'sionna-no-rt>=2.2,<3'") from error
    return ldpc


def _segments(message_bits: float, rate: float) -> int:
    return math.ceil(message_bits / (LONGEST if rate >= 1 / 3 else LONGEST_AT_LOW_RATE))


def _sizes(room: int, rate: float) -> tuple[int, int, int]:
    """The codewords in an antenna's `room` bits at this rate, and their n and k."""
    each = _segments(room * rate, rate)
    n = room // each
    return each, n, min(math.ceil(n * rate - 1e-9), int(n * HIGHEST_RATE))


def _fitted_sizes(room: int, streams: int, message_bits: int) -> tuple[int, int, int]:
    """`_sizes`, for exactly this message."""
    check_count("code.message_bits", message_bits)
    ends = (_sizes(room, rate) for rate in (LOWEST_RATE, HIGHEST_RATE))
    least, most = (streams * each * k for each, _, k in ends)
    least = max(least, streams * SHORTEST)
    if not least <= message_bits <= most:
        fix = f"set it from {least} to {most}, or change" if least <= most else "raise"
        raise UnfoldedError(
            f"code.message_bits={message_bits} does not fit a frame with {streams * room} payload bits: "
            f"{fix} frame.symbols or the constellation"
        )
    each = _segments(message_bits / streams, message_bits / (streams * room))
    k, spare = divmod(int(message_bits), streams * each)
    if spare:
        raise UnfoldedError(
            f"code.message_bits={message_bits} does not divide among {streams * each} equal codewords: "
            f"set it to {message_bits - spare}"
        )
    return each, room // each, k


def _checked_rate(rate: Any) -> float:
    with suppress(ValueError, ZeroDivisionError):
        rate = float(Fraction(rate)) if isinstance(rate, str) else rate
    check_number("code.rate", rate, LOWEST_RATE, HIGHEST_RATE)
    return float(rate)


def _checked(name: str, values: Any, count: int) -> Tensor:
    tensor = as_tensor(values)
    if tensor.ndim != 2 or tensor.shape[1] != count or not len(tensor) or tensor.is_complex():
        raise UnfoldedError(f"expected the {name} as real [batch, {count}], not {list(tensor.shape)}")
    return tensor.float()


def _chunks(rows: Tensor, length: int) -> tuple[Tensor, ...]:
    budget = CPU_CHUNK if rows.device.type == "cpu" else DEVICE_CHUNK
    return rows.split(max(1, budget // length))
