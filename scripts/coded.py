"""Make the figure and the table of docs/coding.md: python scripts/coded.py.

Runs are kept in outputs/figures and resumed from there.
"""

from figures import evaluate, save, table

from unfolded.evaluation.plots import plot

SLOT = {"fbmc": 28, "ofdm": 14}  # symbols


def coded() -> None:
    """Lost blocks in frames of a slot's length."""
    rows = []
    for name, symbols in SLOT.items():
        keys = f"experiment=coded waveforms=[{name}] frame.symbols={symbols} ebno_db=[0,2,4,6,8]"
        rows += evaluate(f"coded_{name}", keys, 128)
    save(plot(rows, ["bler"], x="ebno_db", width="page", intervals=False), "coded")
    lost: dict[tuple[str, ...], list[str]] = {}
    for row in sorted(rows, key=lambda row: row["ebno_db"]):
        link = f"{row['waveform'].upper()}, {float(row['speed_kmh'] or 0):g} km/h"
        lost.setdefault((link, row["receiver"]), []).append(str(row["block_errors"]))
    receivers, links = (list(dict.fromkeys(key[part] for key in lost)) for part in (1, 0))
    table(["", *links], ([f"`{name}`", *(" ".join(lost[link, name]) for link in links)] for name in receivers))


if __name__ == "__main__":
    coded()
