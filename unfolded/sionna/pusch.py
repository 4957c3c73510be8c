"""The 5G uplink's receiver, and its transport blocks as a soft-in, soft-out decoder."""

import math
from typing import Any

import torch
from sionna.phy import nr
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from unfolded.errors import UnfoldedError, known_name
from unfolded.link.coding import CHANNEL_CLIP, propagate, soft_decoder
from unfolded.sionna.grid import GridDetector

ITERATIONS = 20  # of belief propagation, as in Sionna's receiver
LLR_SCALES = (1.0, 0.5, 0.25)  # interference makes LLRs overconfident, which must not reject a correct block
DIMENSIONS = {"freq": 5, "time": 4}
REPLACED = ("channel_estimator", "mimo_detector", "stream_management")


class PUSCHReceiver(nn.Module):
    """`sionna.phy.nr.PUSCHReceiver` with `unfolded_adaptive` in place of its estimator and detector.

    `receiver(y, no=None)` gives the bits [batch, tx, tb_size]. See `GridDetector` for `y` and `no`.

    Args:
        pusch_transmitter: a `sionna.phy.nr.PUSCHTransmitter`.
        turbo: the rounds with the LDPC decoder in the loop.
        tb_decoder, return_tb_crc_status: as in Sionna. The default decoder is Sionna's, stopped on a codeword.
            The all-zero block has a valid CRC and silence decodes to it, so it passes only if the LLRs support it.
        input_domain: "freq" or "time"; by default the shape of `y` tells.
        precision, device: those of Sionna's blocks, by default the transmitter's. The detector follows `y`.
        options: those of `GridDetector`, such as `receiver` or `l_min`.
    """

    def __init__(
        self,
        pusch_transmitter: nr.PUSCHTransmitter,
        turbo: int = 0,
        *,
        tb_decoder: nr.TBDecoder | None = None,
        return_tb_crc_status: bool = False,
        input_domain: str | None = None,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(pusch_transmitter, nr.PUSCHTransmitter):
            raise UnfoldedError(f"expected a sionna.phy.nr.PUSCHTransmitter, not {type(pusch_transmitter).__name__}")
        for name in REPLACED:
            if options.pop(name, None) is not None:
                raise UnfoldedError(f"this receiver estimates and detects all streams by itself: leave {name} out")
        input_domain = input_domain and known_name("input_domain", input_domain, DIMENSIONS)
        self.input_domain, self.return_tb_crc_status = input_domain, return_tb_crc_status
        # Sionna's own receiver reads the same private attributes.
        encoder, bits = pusch_transmitter._tb_encoder, pusch_transmitter._num_bits_per_symbol
        place = {"precision": precision or pusch_transmitter.precision, "device": device or pusch_transmitter.device}
        self.layer_demapper = nr.LayerDemapper(pusch_transmitter._layer_mapper, bits, **place)
        self.tb_decoder = transport_decoder(encoder, **place) if tb_decoder is None else tb_decoder
        self._code_blocks = _CodeBlocks(encoder, self.layer_demapper)
        self.resource_grid = pusch_transmitter.resource_grid
        loop: dict[str, Any] = {"decoder": Extrinsic(encoder, self.layer_demapper), "turbo": turbo} if turbo else {}
        self.detector = GridDetector(self.resource_grid, bits, **loop, **options)

    @torch.no_grad()
    def forward(self, y: Tensor, no: Tensor | float | None = None) -> Tensor | tuple[Tensor, Tensor]:
        if self.input_domain is not None and y.ndim != DIMENSIONS[self.input_domain]:
            raise UnfoldedError(f"y {list(y.shape)} is not in the {self.input_domain} domain: leave input_domain out")
        llr = self.detector(y, no)
        bits, status = self.tb_decoder(self.layer_demapper(llr))
        if not self.return_tb_crc_status:
            return bits
        received = bits.bool().any(-1) | self._code_blocks.show_zeros(llr).to(bits.device)
        return bits, status * received.to(status).view_as(status)


class _CodeBlocks:
    """Between LLRs [batch, tx, layer, n] and those of the code blocks, [batch, tx, block, length].

    Layer mapping, scrambling and interleaving only move and flip bits, so one table of places and signs undoes all.
    """

    def __init__(self, encoder: nr.TBEncoder, layer_demapper: nr.LayerDemapper) -> None:
        device, layers = encoder.device, layer_demapper._mapper.num_layers
        self.length, self.blocks, self.message_bits = encoder.ldpc_encoder.n, encoder.num_cbs, encoder.ldpc_encoder.k
        sent = layer_demapper(torch.arange(encoder.n, device=device).view(layers, -1)).long().argsort().to(device)
        self.places = encoder.output_perm_inv.argsort()[sent]  # in the codewords, of which some are cut short
        flips = encoder.scrambler(torch.zeros(1, encoder.num_tx, encoder.n, device=device))
        self.signs = 1 - 2 * flips[..., sent].float()

    def codewords(self, llr: Tensor) -> Tensor:
        values = llr.flatten(2).to(self.signs).clamp(-CHANNEL_CLIP, CHANNEL_CLIP) * self.signs
        words = values.new_zeros(*llr.shape[:2], self.blocks * self.length)
        return words.index_copy(2, self.places, values).unflatten(2, (self.blocks, self.length))

    def show_zeros(self, llr: Tensor) -> Tensor:
        """bool [batch, tx]: whether the LLRs single out the codeword of zeros, in every code block.

        Its likelihood over that of random bits is Π 2σ(−LLR), and must exceed the number of codewords, 2ᵏ.
        """
        words = self.codewords(llr)
        nats = torch.stack([(logsigmoid(-scale * words) + math.log(2)).sum(-1) for scale in LLR_SCALES]).amax(0)
        return (nats > self.message_bits * math.log(2)).all(-1)


class Extrinsic(_CodeBlocks):
    """From LLRs [batch, tx, layer, n] to extrinsic LLRs of the same shape."""

    def __init__(self, encoder: nr.TBEncoder, layer_demapper: nr.LayerDemapper) -> None:
        super().__init__(encoder, layer_demapper)
        self.decoder = soft_decoder(encoder.ldpc_encoder, return_infobits=False)

    def __call__(self, llr: Tensor) -> Tensor:
        words = self.codewords(llr)
        extrinsic = propagate(self.decoder, words.flatten(0, 2), ITERATIONS).view_as(words) - words
        return (extrinsic.flatten(2)[..., self.places] * self.signs).view(llr.shape).to(llr.device)


class _EarlyStopping(nn.Module):
    """From the LLRs of codewords [..., n] to their messages."""

    def __init__(self, encoder: nr.TBEncoder) -> None:
        super().__init__()
        self.decoder = soft_decoder(encoder.ldpc_encoder, return_infobits=True)

    def forward(self, llr: Tensor) -> Tensor:
        beliefs = propagate(self.decoder, llr.flatten(0, -2).float(), ITERATIONS)
        return (beliefs > 0).to(llr.dtype).unflatten(0, llr.shape[:-1])


def transport_decoder(encoder: nr.TBEncoder, **place: str) -> nr.TBDecoder:
    """Sionna's, but a codeword takes only the iterations that it needs."""
    decoder = nr.TBDecoder(encoder, **({"device": encoder.device} | place))
    decoder._decoder = _EarlyStopping(encoder)
    return decoder
