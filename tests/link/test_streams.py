"""The random numbers that a GPU draws, on the CPU."""

import numpy as np
import torch
from scipy import stats

from unfolded.link.streams import CountedStream

LIKE = torch.zeros(())


def test_words_are_splitmix64():
    stream = CountedStream(0, "test", 0, 1, LIKE)
    stream.keys = torch.tensor([1234567])
    words = torch.cat([stream.words(2), stream.words(1)], 1)[0].numpy().view(np.uint64)
    assert words.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_draws_have_their_distributions_and_no_correlation():
    stream = CountedStream(5, "test", 0, 400, LIKE)
    normal, uniform, bits = stream.normal(400, 501, deviation=2), stream.uniform(400, 501), stream.bits(400, 501)
    assert stats.kstest(normal.flatten() / 2, "norm").pvalue > 0.01 and normal.abs().max() > 8
    assert stats.kstest(uniform.flatten(), "uniform").pvalue > 0.01 and uniform.max() < 1
    assert abs(bits.float().mean() - 0.5) < 0.005 and bits.max() == 1
    others = [
        normal.roll(1, 0),
        normal.roll(1, 1),
        uniform,
        bits,
        CountedStream(6, "test", 0, 400, LIKE).normal(400, 501),
        CountedStream(5, "train", 0, 400, LIKE).normal(400, 501),
        CountedStream(5, "test", 0, 400, LIKE, (1,)).normal(400, 501),
    ]
    for other in others:
        for order in (1, 2):
            assert abs(np.corrcoef(normal.flatten() ** order, other.flatten() ** order)[0, 1]) < 0.01


def test_a_frame_has_the_same_numbers_in_any_batch_and_precision():
    whole, part = CountedStream(1, "test", 3, 9, LIKE), CountedStream(1, "test", 10, 2, LIKE.double())
    assert torch.equal(whole.dice(3, 9)[:, 7:].double(), part.dice(3, 2))
    torch.testing.assert_close(whole.normal(9, 5, 3)[7:], part.normal(2, 5, 3).float())
