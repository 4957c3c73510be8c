"""The jobs on the MIMO detectors."""

import torch
from study import Study, ber, table

from unfolded.detectors import make_detector
from unfolded.evaluation.results.names import DETECTORS
from unfolded.link import Constellation

QAM = Constellation("16qam")
PUBLISHED = {  # by streams, antennas and SNR in dB
    (8, 8, 25): {"linear": "8.6e-2"},
    (8, 8, 20): {"ep": "2.1e-2"},
    (32, 64, 14): {"oamp_net": "4.1e-3"},
    (4, 4, 20): {},
    (2, 4, 14): {},
}
AT_ONCE = 2**14  # symbols
MOST_BITS = 8  # of a vector, up to which ML is quick
SNR_DB = 12


def detectors(study: Study) -> None:
    """The detectors' symbol error rates on Rayleigh fading, beside published ones. A frame is 1,000 symbols."""
    generator, lines = torch.Generator().manual_seed(study.seed), []
    for (tx, rx, snr_db), published in PUBLISHED.items():
        made = {name: make_detector(name, QAM) for name in DETECTORS if name != "ml" or tx * QAM.bits <= MOST_BITS}
        totals, symbols = {name: torch.zeros(3, dtype=torch.float64) for name in made}, 0
        while symbols < 1000 * study.frames:
            bits = torch.randint(2, (1, AT_ONCE // tx, tx, QAM.bits), generator=generator)
            h, noise = (
                torch.randn(*bits.shape[:2], rx, size, dtype=torch.complex64, generator=generator) for size in (tx, 1)
            )
            variance = tx / 10 ** (snr_db / 10)  # E‖Hx‖² = rx·tx, and E‖n‖² = rx·variance
            y, symbols = (h @ QAM.map(bits) + variance**0.5 * noise)[..., 0], symbols + AT_ONCE
            for name, detector in made.items():
                llr = detector(y, h, variance)
                wrong = (llr > 0) != bits
                totals[name] += torch.stack([wrong.any(-1).sum(), wrong.sum(), torch.sigmoid(-llr.abs()).sum()])
        cells = dict.fromkeys(DETECTORS, "")
        for name, (wrong_symbols, wrong_bits, predicted) in totals.items():
            cells[name] = ber({"ber": float(wrong_symbols) / symbols})
            cells[name] += f" ({wrong_bits / predicted:.1f})" * bool(wrong_bits >= 100)
            cells[name] = f"**{cells[name]}**" if name in published else cells[name]
        lines.append([f"{tx}×{rx}, {snr_db} dB", *cells.values(), "".join(published.values())])
    table(["streams × antennas, SNR", *(f"`{name}`" for name in DETECTORS), "published"], lines)


def baselines(study: Study) -> None:
    """Each channel estimator with each detector, beside the network."""
    found = {row["receiver"]: ber(row) for row in study.evaluate(f"experiment=baselines snr_db={SNR_DB}")}
    lines = [
        [f"`{name}`", *(found[f"{name}+{detector}"] for detector in DETECTORS), ""]
        for name in ("training", "lmmse", "perfect")
    ]
    lines.append(["`unfolded_net`", *[""] * len(DETECTORS), found["unfolded_net"]])
    table(["receiver", *(f"`{name}`" for name in DETECTORS), "its own"], lines)
