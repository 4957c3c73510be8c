import numpy as np
import pytest
import torch

from unfolded.link import Multipath


@pytest.mark.parametrize("time_varying", [False, True])
def test_padding_adds_terms_and_leaves_the_channel_as_it_was(time_varying):
    random = {"dtype": torch.complex128, "generator": torch.Generator().manual_seed(0)}
    gains = torch.randn(2, 3, 2, 2, 24, **random) if time_varying else None
    channel, signal = Multipath(torch.randn(2, 3, 2, 2, 5, **random), gains, lead=1), torch.randn(2, 2, 20, **random)
    padded, times = channel.padded(6), np.array([0, 7.5, 23])
    assert padded.filters.shape == (2, 3, 2, 6, 5) and padded.gains_at(times).shape[-2] == 6
    torch.testing.assert_close(padded.apply(signal), channel.apply(signal))
    torch.testing.assert_close(padded.taps_at(times), channel.taps_at(times))
