"""The LDPC code and coded links, against Sionna's own blocks."""

import math
import pickle
import sys

import numpy as np
import pytest
import torch
from scipy.stats import binomtest

import unfolded as uf
from unfolded.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


@pytest.fixture(scope="module")
def phy():
    return pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("imported", [False, True])
def test_a_code_leaves_alone_a_gpu_whose_driver_is_too_old(phy, monkeypatch, imported):
    def too_old(*_):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_rng_state", too_old)
    if not imported:
        monkeypatch.delitem(sys.modules, "sionna.phy")
    assert uf.LDPC(uf.Frame(uf.OFDM(), 5)).k == 128


@pytest.mark.parametrize(
    ("frame", "rate", "sizes"),
    [
        (uf.Frame(uf.FBMC(), 20, tx=2), "2/3", (480, 320, 2)),
        (uf.Frame(uf.GFDM(), 10, "16qam"), 948 / 1024, (640, 592, 1)),
        (uf.Frame(uf.FMT(), 3, "bpsk"), 0.2, (64, 13, 1)),
        (uf.Frame(uf.OFDM(127), 102, "bpsk"), 0.3, (6413, 1924, 2)),  # split, with one bit of padding
    ],
)
def test_a_code_fits_the_frame_and_corrects_errors(phy, frame, rate, sizes):
    code = uf.LDPC(frame, rate)
    assert (code.n, code.k, code.blocks) == sizes
    sent = uf.Simulator(frame, code=code)(2, 10)
    llr = 16.0 * sent.bits - 8
    llr[:, 5::200] *= -0.5
    assert torch.equal(pickle.loads(pickle.dumps(code)).decode(llr), sent.message)
    assert torch.equal(llr + code(llr) > 0, sent.bits > 0) and code.confirms(llr, sent.message).all()
    assert not code.confirms(0 * llr, code.decode(0 * llr)).any()


@pytest.mark.parametrize("rate", [0.3, 0.75])
def test_one_sure_and_wrong_bit_is_corrected_wherever_it_is(phy, rate):
    frame = uf.Frame(uf.OFDM(), 5)
    code = uf.LDPC(frame, rate)
    sent = uf.Simulator(frame, code=code)(frame.bits, 10)
    signs = 2.0 * sent.bits - 1
    llr = 100 * signs * (1 - 2 * torch.eye(frame.bits))
    assert torch.equal(code.decode(llr), sent.message) and code.confirms(llr, sent.message).all()
    assert ((code(llr) * signs).diagonal() > 0).all()
    assert not code.confirms(llr, sent.message.roll(1, 0)).any()


def test_decoding_ends_at_the_first_codeword(phy, monkeypatch):
    frame = uf.Frame(uf.OFDM(), 5)
    code = uf.LDPC(frame)
    sent, step, batches = uf.Simulator(frame, code=code)(2, 10), phy.fec.ldpc.LDPCBPDecoder.call, []
    monkeypatch.setattr(
        phy.fec.ldpc.LDPCBPDecoder, "call", lambda own, llr, **keys: batches.append(len(llr)) or step(own, llr, **keys)
    )
    llr = (2.0 * sent.bits - 1) * torch.tensor([[3], [0]])
    assert torch.equal(code.decode(llr)[0], sent.message[0])
    assert len(batches) == code.iterations and batches.count(2) <= 3


def test_decode_trusts_the_right_messages_and_does_not_blame_a_rate_that_works(phy):
    frame = uf.Frame(uf.OFDM())
    code = uf.LDPC(frame)
    sent = uf.Simulator(frame, "vehb", code=code)(28, 8)
    samples = sent.samples.clone()
    samples[0, :, 400:] = 0
    with pytest.warns(uf.UnfoldedWarning, match="found no codeword") as caught:
        found = uf.decode(samples.numpy(), frame, code=code)
    assert found.trusted.tolist() == (found.message == sent.message.numpy()).all(1).tolist()
    assert not any("code.rate" in str(warning.message) for warning in caught)


def test_the_bits_are_sionnas_codewords_laid_out_as_the_docs_say(phy):
    frame = uf.Frame(uf.OFDM(), 6, tx=2)
    code = uf.LDPC(frame)
    plain, sent = uf.Simulator(frame)(3, 10), uf.Simulator(frame, code=code)(3, 10)
    words = phy.fec.ldpc.LDPC5GEncoder(code.k, code.n, device="cpu")(sent.message.reshape(3, 2, -1).float())
    bits = words[..., np.random.RandomState(0).permutation(code.n)].flatten(1).numpy() > 0
    assert (sent.bits.numpy() == bits ^ (np.random.RandomState(1).random_sample(frame.bits) < 0.5)).all()
    assert torch.equal(plain.taps, sent.taps) and plain.message is None
    assert torch.equal(uf.Simulator(frame, code=code)(1, 10, start=2).message, sent.message[2:])
    silent = uf.Simulator(frame, code=code)(1, 10, message=torch.zeros(1, code.message_bits))
    assert not silent.message.any() and 0.4 < silent.bits.float().mean() < 0.6


def test_ebno_is_sionnas_on_a_resource_grid(phy):
    grid = phy.ofdm.ResourceGrid(
        14, 64, 15e3, 1, 2, 9, (3, 2), True, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0, 1], device="cpu"
    )
    frame = uf.Frame(uf.OFDM(64, prefix=9), 14, "16qam", tx=2, guards=(3, 2), empty_dc=True)
    ours = 10 ** (-uf.Simulator(frame, code=uf.LDPC(frame, 0.75)).snr_db(4) / 10)
    assert ours == pytest.approx(float(phy.utils.ebnodb2no(4, 4, 0.75, grid)), rel=0.01)


def test_blocks_are_lost_as_on_sionnas_awgn_link(phy):
    frame, count, ebno_db = uf.Frame(uf.OFDM(prefix=0), 4, pilots="none"), 768, 1.5
    code = uf.LDPC(frame)
    simulator = uf.Simulator(frame, "awgn", rx=1, code=code)
    ours = evaluate(simulator, {"perfect": uf.make_receiver("perfect", frame)}, ebno_db=ebno_db, frames=count)[
        "perfect"
    ]

    phy.config.seed = 0
    encoder, noise = phy.fec.ldpc.LDPC5GEncoder(128, 256, device="cpu"), phy.utils.ebnodb2no(ebno_db, 2, 0.5).cpu()
    message = torch.randint(2, (count, 128)).float()
    received = phy.channel.AWGN(device="cpu")(phy.mapping.Mapper("qam", 2, device="cpu")(encoder(message)), noise)
    llr = phy.mapping.Demapper("app", "qam", 2, device="cpu")(received, noise)
    theirs = float((phy.fec.ldpc.LDPC5GDecoder(encoder, device="cpu")(llr) != message).any(1).float().mean())
    assert 0.1 < theirs < 0.6 and abs(ours.bler - theirs) < 3 * math.sqrt(2 * theirs * (1 - theirs) / count)
    exact = binomtest(ours.coded.block_errors, count).proportion_ci()
    assert (ours.coded.bler_low, ours.coded.bler_high) == pytest.approx(tuple(exact), rel=0.01)
