"""Coded links from Python and by the verbs, against Sionna's own blocks."""

import math
import pickle
import sys

import numpy as np
import pytest
import torch
import yaml
from scipy.stats import binomtest

import unfolded as uf
from tests.cli.decoding import SHORT_OFDM, decode, folder, refusal, report, run  # noqa: F401
from unfolded.cli.main import config_folder
from unfolded.evaluation import evaluate
from unfolded.evaluation.plots import plot
from unfolded.io.results import read_results

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")


@pytest.fixture(scope="module")
def phy():
    return pytest.importorskip("sionna.phy")


def test_without_sionna_one_line_says_how_to_install_it(plotless_folder, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sionna.phy.fec", None)
    assert "pip install 'sionna-no-rt" in refusal("evaluate code=ldpc", capsys)


@pytest.mark.parametrize("build", [uf.make_receiver, uf.pretrained])
def test_python_says_what_to_write_in_place_of_unfolded_turbo(phy, build):
    frame = uf.Frame(uf.OFDM(), 5)
    with pytest.raises(uf.UnfoldedError, match="command line only") as refused:
        build("unfolded_turbo", frame)
    advised = eval(str(refused.value).partition("write ")[2], {"uf": uf, "frame": frame})
    assert (
        advised.turbo.rounds == yaml.safe_load((config_folder() / "receiver/unfolded_turbo.yaml").read_text())["turbo"]
    )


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
    ours = evaluate(simulator, {"bound": uf.make_receiver("perfect", frame)}, ebno_db=ebno_db, frames=count)["bound"]

    phy.config.seed = 0
    encoder, noise = phy.fec.ldpc.LDPC5GEncoder(128, 256, device="cpu"), phy.utils.ebnodb2no(ebno_db, 2, 0.5).cpu()
    message = torch.randint(2, (count, 128)).float()
    received = phy.channel.AWGN(device="cpu")(phy.mapping.Mapper("qam", 2, device="cpu")(encoder(message)), noise)
    llr = phy.mapping.Demapper("app", "qam", 2, device="cpu")(received, noise)
    theirs = float((phy.fec.ldpc.LDPC5GDecoder(encoder, device="cpu")(llr) != message).any(1).float().mean())
    assert 0.1 < theirs < 0.6 and abs(ours.bler - theirs) < 3 * math.sqrt(2 * theirs * (1 - theirs) / count)
    exact = binomtest(ours.coded.block_errors, count).proportion_ci()
    assert (ours.coded.bler_low, ours.coded.bler_high) == pytest.approx(tuple(exact), rel=0.01)


def test_evaluate_counts_each_users_blocks_and_stops_on_them(phy, plotless_folder, capsys):
    keys = "waveform=ofdm frame.symbols=4 channel=rayleigh rx=4 users=[{power_db:10},{power_db:-25}] code=ldpc"
    keys += " receivers=[perfect,unfolded] receiver.turbo=1 frames=1000 batch=64 block_errors=30 out=run"
    run(f"evaluate {keys} ebno_db=6")
    assert "user2 BLER" in capsys.readouterr().out
    run(f"evaluate {keys} ebno_db=[6,7] resume=true")
    rows = read_results("run/results.csv")
    assert [(row["ebno_db"], row["turbo"]) for row in rows] == [(6, 0), (6, 1), (7, 0), (7, 1)]
    for row in rows:
        assert (row["frames"], row["blocks"], row["user1_block_errors"]) == (64, 128, 0) and row["user2_bler"] > 0.9
        assert row["bler_low"] < row["bler"] == row["user2_bler"] / 2 < row["bler_high"]
        assert row["snr_db"] - row["ebno_db"] == pytest.approx(10 * math.log10(128 / 160), abs=0.2)
    lines = plot(rows, ["bler"], x="ebno_db").axes[0].lines
    assert [line.get_label() for line in lines] == ["Perfect CSI (linear detection)", "Unfolded + decoder"]
    assert lines[1].get_xydata().tolist() == [[row["ebno_db"], row["bler"]] for row in rows[1::2]]


def test_the_packaged_experiment_runs_with_and_without_the_loop(phy, plotless_folder):
    run("evaluate experiment=coded waveforms=[ofdm] frame.symbols=6 ebno_db=20 frames=1 out=run")
    rows = read_results("run/results.csv")
    assert [row["turbo"] for row in rows] == [0, 0, 0, 3, 0] * 2 and not any(row["bler"] for row in rows)
    rows = [row | {"bler": 0.1} for row in rows]
    assert [axes.get_title() for axes in plot(rows, ["bler"], x="ebno_db").axes] == ["0 km/h", "120 km/h"]


@pytest.mark.usefixtures("folder")
def test_decode_gives_the_message_that_simulate_sent(phy):
    run(f"simulate {SHORT_OFDM} channel=awgn code=ldpc code.rate=1/3 ebno_db=2.5 frames=3 out=sent")
    sent, keys = np.load("sent/frames.npz"), f"{SHORT_OFDM} input=sent/frames.npz code=ldpc"
    assert sent["noise_variance"] == pytest.approx(12 * 40 / 235 / 10**0.25, rel=0.01)
    found = decode(f"{keys} code.rate=1/3 receiver=unfolded_turbo weights=untrained")
    assert (found["message"] == sent["message"]).all() and found["trusted"].all() and report()["ber"].min() > 0.03
    frame = uf.Frame(uf.OFDM(), 12)
    with pytest.warns(uf.UnfoldedWarning, match="code.rate"):
        assert not uf.decode("sent/frames.npz", frame, code=uf.LDPC(frame)).trusted.any()


@pytest.mark.parametrize(
    ("command", "fix"),
    [
        ("evaluate code.rate=0.5", "add code=ldpc"),
        ("evaluate code=ldpc code.rate=0.99", "code.rate must be from"),
        ("evaluate code=ldpc code.rate=0.2 waveform=ofdm frame.symbols=2 constellation=bpsk", "raise frame.symbols"),
        ("evaluate block_errors=10", "set code=ldpc"),
        ("evaluate receiver=unfolded receiver.turbo=2", "set code=ldpc"),
        ("evaluate receiver.turbo=2", "none of the receivers"),
        ("simulate ebno_db=3 snr_db=10", "takes the place of snr_db"),
        ("train code=ldpc", "leave out code"),
    ],
)
def test_bad_keys_get_one_line(plotless_folder, capsys, command, fix):
    assert fix in refusal(command, capsys)
