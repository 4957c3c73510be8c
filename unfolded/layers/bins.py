"""Between subcarriers and the finer bins of a long FFT, by the spectrum of the pulse."""

from torch import Tensor
from torch.nn.functional import pad

from unfolded.waveforms import Waveform


def onto_bins(waveform: Waveform, values: Tensor, bins: int) -> Tensor:
    """Powers [..., subcarrier, time] on `bins` bins a subcarrier, [..., bin, time]."""
    own = pad(values, (0, 0, 0, waveform.fft_size - waveform.subcarriers))[..., None, :]
    following = own.roll(-1, dims=-3)
    return (following + (own - following) * waveform.subcarrier_share(bins, like=values)[:, None]).flatten(-3, -2)


def onto_subcarriers(waveform: Waveform, values: Tensor) -> Tensor:
    """Powers [..., bin, time] averaged under each subcarrier's spectrum."""
    cells = values.unflatten(-2, (waveform.fft_size, -1))
    above = (cells * waveform.subcarrier_share(cells.shape[-2], like=cells)[:, None]).mean(-2)
    below = (cells.mean(-2) - above).clamp_min(0).roll(1, dims=-2)
    return (above + below)[..., : waveform.subcarriers, :]
