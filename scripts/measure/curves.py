"""The jobs that draw a plot."""

from matplotlib.figure import Figure
from study import Study

from unfolded.evaluation.plots import add_legend, draw, plot


def overview(study: Study) -> None:
    """BER against SNR on a static channel, and against speed: the README's plot."""
    receivers = "receivers=[informed,lmmse,unfolded_net,genie]"
    figure = Figure(figsize=(9.6, 4.3), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw(right, study.evaluate(f"experiment=speed {receivers}"), "ber", "speed_kmh")
    draw(left, study.evaluate(f"channel=vehb {receivers}"), "ber")
    left.set_ylim(3e-7, 0.6)
    left.set_title("Static channel, preamble", fontsize=10)
    right.set_title("Time-varying channel, 20 dB, scattered pilots", fontsize=10)
    figure.suptitle("FBMC/OQAM on VehB, 1×2, QPSK, 2.5 GHz", fontsize=10)
    add_legend(figure)
    study.save(figure, "overview")


def paper(study: Study) -> None:
    """Figures 1 and 2 of the paper."""
    for name, panels in {"figure1": ("nmse", "ber", "iterations"), "figure2": ("nmse",)}.items():
        study.save(plot(study.evaluate(f"experiment={name}"), panels), name)


def mimo(study: Study) -> None:
    """Two streams into four antennas."""
    rows = study.evaluate("experiment=mimo receivers=[informed,ilse,lmmse,unfolded_net,genie] snr_db=0:4:16")
    study.save(plot(rows, ("nmse", "ber")), "mimo")


def coded(study: Study) -> None:
    """Block error rates with the LDPC code, in frames of one slot."""
    rows = []
    for waveform, symbols in {"fbmc": 28, "ofdm": 14}.items():
        rows += study.evaluate(f"experiment=coded waveforms=[{waveform}] frame.symbols={symbols} ebno_db=0:2:8")
    study.save(plot(rows, ["bler"], x="ebno_db", width="page", intervals=False), "coded")
