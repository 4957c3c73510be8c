"""Taps that are fitted to frequency responses, against the paths that made those."""

import re

import numpy as np
import pytest
import torch

import unfolded as uf
from unfolded.link import Responses, standard_frame

WIFI, FULL = standard_frame("wifi_20", symbols=6), uf.Frame(uf.OFDM(64, 16), 6)
TONES = np.r_[-26:0, 1:27]
pytestmark = pytest.mark.filterwarnings("error::unfolded.UnfoldedWarning")


class Measurement:
    """Twelve frames of five paths within `spread` samples, each with a timing offset of its own."""

    def __init__(self, size=64, spread=6, whole=False):
        self.rng, self.size = np.random.default_rng(0), size
        late = np.sort(self.rng.random((12, 5)) * spread)
        self.offset = self.rng.uniform(-size / 2, size / 2, (12, 1))
        self.delays = (late - late[:, :1]).round(0 if whole else 9) + self.offset
        self.gains = 1e-4 * np.exp(2j * np.pi * self.rng.random((12, 2, 1, 5))) * [1, 0.8, 0.5, 0.3, 0.2]

    def at(self, tones, snr_db=300):
        values = np.einsum(
            "frtp,fpk->frtk", self.gains, np.exp(-2j * np.pi * self.delays[..., None] * tones / self.size)
        )
        noise = self.rng.normal(size=(*values.shape, 2)) @ [1, 1j]
        return values + noise * 1e-4 * 10 ** (-snr_db / 20)

    def compare(self, sent, frame):
        """The NMSE in dB at each frame's best gain and delay, and the tap at which the first path then lies."""
        tones = np.fft.fftfreq(self.size, 1 / self.size)[frame.active]
        found, true = sent.channel[..., frame.active].numpy(), self.at(tones)
        lags = np.zeros((12, 1024 * self.size), complex)
        lags[:, tones.astype(int)] = (found * true.conj()).sum((1, 2))
        match = np.abs(np.fft.ifft(lags, norm="forward")) ** 2
        error = 1 - match.max(1) / (np.abs(found) ** 2).sum((1, 2, 3)) / (np.abs(true) ** 2).sum((1, 2, 3))
        return 10 * np.log10(error.mean()), (match.argmax(1) / 1024 + self.offset[:, 0]) % self.size


@pytest.mark.parametrize(
    ("frame", "tones", "snr_db", "most"),
    [
        (WIFI, TONES, 300, -45),
        (WIFI, TONES, 25, -29),  # less than the noise
        (WIFI, np.r_[-26:0, 1:6, 12:27], 300, -42),
        (WIFI, np.r_[-28:-1:2, -1, 1:28:2, 28], 40, -39),  # the grouped tones of 802.11n
        (WIFI, np.r_[1:32, -32:0], 300, -45),
        (WIFI, np.linspace(-27, 27, 101), 40, -42),
        (FULL, np.arange(-32, 32), 300, -20),
        (standard_frame("lte_5"), np.arange(-150, 151, 6), 40, -40),
        (uf.Frame(uf.FBMC(64), 24, guards=(6, 5)), TONES, 300, -45),
    ],
)
def test_the_taps_give_the_response_from_zero_delay(frame, tones, snr_db, most):
    measured = Measurement(frame.waveform.fft_size)
    sent = uf.Simulator(frame, Responses(measured.at(tones, snr_db), tones))(12, 30)
    error, arrivals = measured.compare(sent, frame)
    assert error < most and abs(np.median(arrivals) - 4) < 0.5 and abs(arrivals - 4).max() < 1.5
    assert sent.channel[..., frame.active].abs().square().mean((1, 2, 3)) == pytest.approx([1] * 12, rel=1e-4)
    assert (uf.make_receiver("genie", frame)(sent).bits != sent.bits).float().mean() < 1e-3


@pytest.mark.parametrize(
    "frame", [WIFI, uf.Frame(uf.OFDM(), 6), standard_frame("lte_1_4")], ids=["wifi", "full", "lte"]
)
def test_one_path_comes_to_zero_delay_from_any_offset(frame):
    size = frame.waveform.fft_size
    tones, offsets = np.arange(-size, size), np.linspace(-9, 9, 37 * 2)[:, None, None, None]  # a wider band is cut
    sent = uf.Simulator(frame, Responses(np.exp(2j * np.pi * offsets * tones / size), tones), 1)(74, 30)
    steps = (sent.channel[:, 0, 0, 2:12] * sent.channel[:, 0, 0, 1:11].conj()).sum(1)
    assert (-steps.angle() * size / (2 * np.pi) - 4).abs().max() < 0.15


def test_a_fractional_offset_is_found_without_guards():
    measured, tones = Measurement(whole=True), np.arange(-32, 32)
    assert measured.compare(uf.Simulator(FULL, Responses(measured.at(tones), tones))(12, 30), FULL)[0] < -36


@pytest.mark.parametrize("snr_db", [25, 35])
def test_the_stated_error_is_the_distance_from_the_values(snr_db):
    rng = np.random.default_rng(1)
    taps = rng.normal(size=(12, 2, 1, 6, 2)) @ [1, 1j] / 12**0.5
    values = np.fft.fft(taps, 64)[..., TONES] + rng.normal(size=(12, 2, 1, 52, 2)) @ [1, 1j] * 10 ** (-snr_db / 20)
    responses = Responses(values, TONES, normalize=False)
    found = uf.Simulator(WIFI, responses)(12, 30).channel[..., TONES].numpy()
    error = 10 * np.log10((np.abs(found - values) ** 2).sum((1, 2, 3)) / (np.abs(values) ** 2).sum((1, 2, 3)))
    assert responses.fit_error_db(WIFI).numpy() == pytest.approx(error, abs=0.01) and abs(error.mean() + snr_db) < 4


@pytest.mark.parametrize("filler", [0, np.nan])
def test_filled_guard_bands_count_as_not_measured(filler):
    values, padded = Measurement().at(TONES), np.full((12, 2, 1, 64), filler, complex)
    padded[..., TONES + 32] = values
    sent = [uf.Simulator(WIFI, Responses(*given))(12, 30) for given in ((values, TONES), (padded, np.arange(-32, 32)))]
    torch.testing.assert_close(sent[0].taps, sent[1].taps)


def test_users_share_the_unit_power_and_keep_their_difference():
    frame, values = standard_frame("wifi_20", symbols=6, tx=2), Measurement().at(TONES)
    sent = uf.Simulator(frame, Responses(np.concatenate([values, 0.5j * values], 2), TONES))(12, 30)
    assert sent.channel[..., TONES].abs().square().mean((0, 1, 3)) == pytest.approx([0.8, 0.2], rel=1e-4)


def test_a_response_for_each_symbol_moves():
    turns = np.exp(0.2j * np.arange(6))
    sent = uf.Simulator(WIFI, Responses(Measurement().at(TONES)[..., None, :] * turns[:, None], TONES))(12, 30)
    over_time = sent.channel_over_time[..., TONES, :]
    torch.testing.assert_close(over_time, over_time[..., :1] * torch.tensor(turns).to(over_time), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("frame", "tones", "spread", "snr_db", "words"),
    [
        (WIFI, TONES, 6, 12, r"NMSE of -1\d"),
        (WIFI, np.r_[-26:0, 19:27], 6, 30, "tell little"),
        (FULL, TONES, 6, 300, "tell little of 9"),
        (WIFI, np.arange(-28, 29, 8), 1, 300, "tell little"),
        (WIFI, TONES, 28, 300, "beyond the prefix"),
    ],
)
def test_a_doubtful_fit_is_flagged(frame, tones, spread, snr_db, words):
    with pytest.warns(uf.UnfoldedWarning) as said:
        uf.Simulator(frame, Responses(Measurement(spread=spread).at(tones, snr_db), tones))
    assert any(re.search(words, str(warning.message)) for warning in said)


@pytest.mark.parametrize(
    ("values", "tones", "words"),
    [
        (np.ones((2, 52)), TONES, "frame, rx, tx, tone"),
        (np.ones((1, 2, 1, 52)), TONES[1:], "frame, rx, tx, tone"),
        (np.ones((1, 2, 1, 52)), abs(TONES), "twice"),
        (np.ones((1, 2, 1, 52)), TONES % 64, "from the carrier"),
        (np.ones((1, 2, 1, 52)), TONES * 312.5e3, "from the carrier"),
        (np.ones((1, 2, 1, 3)), [1, 2, 3], "8 tones"),
        (np.ones((1, 3, 1, 52)), TONES, "rx=3"),
        (np.zeros((1, 2, 1, 52)), TONES, "all zero"),
        (np.where(np.eye(2, 52)[None, :, None], np.nan, 1), TONES, "NaN"),
    ],
)
def test_bad_responses(values, tones, words):
    with pytest.raises(uf.UnfoldedError, match=words):
        uf.Simulator(WIFI, Responses(values, tones))
