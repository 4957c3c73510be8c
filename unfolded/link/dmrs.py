"""The demodulation reference signal of 5G's uplink: configuration type 1, mapping type A (3GPP TS 38.211, 6.4.1.1)."""

import numpy as np

from unfolded.errors import UnfoldedError

SLOT, FIRST, CELL = 14, 2, 1  # symbols in a slot, the first that holds DMRS, and the scrambling identity
PORTS = 4  # in one symbol, as two combs times two cover codes; a double symbol has twice as many
# Tables 6.4.1.1.3-3 and -4: by the least symbols that a slot has, the further positions for each number of them
SINGLE = {13: ([11], [7, 11], [5, 8, 11]), 12: ([9], [6, 9], [5, 8, 11]), 10: ([9], [6, 9]), 8: ([7],), 4: ()}
DOUBLE = {13: ([10],), 10: ([8],), 4: ()}


def dmrs(tx: int, band: np.ndarray, symbols: int, share: float | None) -> np.ndarray:
    """Ports 0 to tx − 1 at these subcarriers of an allocation, [tx, subcarrier, symbol]. Their symbols hold no data.

    A slot has two positions, or the number that comes nearest to `share`. Over 14 symbols are several slots.
    """
    length, table = (1, SINGLE) if tx <= PORTS else (2, DOUBLE)
    if tx > 2 * PORTS:
        raise UnfoldedError(f"dmrs has {2 * PORTS} ports, not {tx}: use frame.pilots=sparse or superimposed")
    if symbols < min(table) or len(band) < min(tx + tx % 2, PORTS):
        raise UnfoldedError(f"dmrs needs {min(table)} symbols and {PORTS} subcarriers: use a larger frame")
    first_slot = min(symbols, SLOT)
    count, most = 2 if share is None else round(share * first_slot / length), len(_choices(table, first_slot))
    if share is not None and not 1 <= count <= most:
        raise UnfoldedError(
            f"dmrs for {tx} stream(s) takes whole symbols: set frame.pilot_share from {length / first_slot:.3g} "
            f"to {most * length / first_slot:.3g}, not {share:g}"
        )
    port, (pair, comb) = np.arange(tx)[:, None], np.divmod(band, 2)
    ports = 2**0.5 * (comb == port // 2 % 2) * (-1) ** (pair * port)
    pilots = np.zeros((tx, len(band), symbols), dtype=complex)
    for slot, start in enumerate(range(0, symbols - min(table) + 1, SLOT)):
        for position in _choices(table, symbols - start)[:count][-1]:
            for later in range(length):
                sequence = _sequence(slot, position + later, pair.max() + 1)[pair]
                pilots[..., start + position + later] = ports * (-1) ** (later * (port // PORTS)) * sequence
    return pilots


def _choices(table: dict[int, tuple[list[int], ...]], symbols: int) -> list[list[int]]:
    """The positions in a slot of so many symbols, for each number of them from one on."""
    return [[FIRST, *further] for further in ([], *table[max(least for least in table if least <= symbols)])]


def _sequence(slot: int, symbol: int, count: int) -> np.ndarray:
    """QPSK from the Gold sequence of section 5.2.1."""
    skipped, seed = 1600, (2**17 * (SLOT * slot + symbol + 1) * (2 * CELL + 1) + 2 * CELL) % 2**31
    first, second = np.zeros((2, skipped + 2 * count + 59), dtype=np.int64)
    first[0], second[:31] = 1, seed >> np.arange(31) & 1
    for start in range(0, skipped + 2 * count, 28):  # a bit depends on none of the 27 before it
        taps = [slice(start + lag, start + lag + 28) for lag in (0, 1, 2, 3, 31)]
        first[taps[4]] = first[taps[0]] ^ first[taps[3]]
        second[taps[4]] = second[taps[0]] ^ second[taps[1]] ^ second[taps[2]] ^ second[taps[3]]
    signs = 1 - 2 * (first ^ second)[skipped : skipped + 2 * count]
    return (signs[::2] + 1j * signs[1::2]) / 2**0.5
