#!/usr/bin/env python3
"""How `decode` fares on the random transmitters of tests/random_radios.py.

    scripts/radios.py [--count 1000] [--seed 0] [--first 0] [--search-only] [--verbose]

Each transmitter sends four frames, which are searched for and decoded with nothing but their description.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

from tests.random_radios import draw
from tests.scoring import tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first transmitter")
    parser.add_argument("--search-only", action="store_true", help="leave unfolded_adaptive out")
    parser.add_argument("--verbose", action="store_true", help="show the transmitters that fall short")
    arguments = parser.parse_args()
    total: Counter[str] = Counter()
    for done, index in enumerate(range(arguments.first, arguments.first + arguments.count), 1):
        capture = draw([arguments.seed, index])
        counts = tally(capture, learned=not arguments.search_only)
        total.update(counts)
        if arguments.verbose and any(counts[key] for key in ("missed", "wrong and trusted", "worse")):
            traits = {key: value for key, value in capture.traits.items() if value}
            print(index, {key: value for key, value in counts.items() if value}, traits, flush=True)
        if done % 100 == 0 or done == arguments.count:
            print(f"{done} transmitters:", ", ".join(f"{key} {value}" for key, value in total.items()), flush=True)


if __name__ == "__main__":
    main()
