"""Measure the manual's tables and plots on one thread. Tables are printed as Markdown, and plots are redrawn.

python scripts/measure [JOB ...]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import torch

import unfolded as uf

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT))  # the jobs `sync` and `rates` take their transmitters from the tests

import curves  # noqa: E402
import detection  # noqa: E402
import pilots  # noqa: E402
import random_links  # noqa: E402
import tables  # noqa: E402
import verdicts  # noqa: E402
from study import Study  # noqa: E402

SEED = 7321  # no test, training or tuning may use it
JOBS = {  # each with its default number of frames for a point, or of links
    curves.overview: 256,
    curves.paper: 1000,
    tables.doppler: 1000,
    tables.shortcut: 500,
    curves.mimo: 256,
    random_links.random: 120,
    detection.detectors: 320,
    detection.baselines: 512,
    tables.learning: 1000,
    tables.ablation: 64,
    curves.coded: 128,
    pilots.rates: 192,
    pilots.pilots: 640,
    tables.uplink: 150,
    tables.clustered: 96,
    tables.impairments: 500,
    random_links.sync: 150,
    verdicts.verdict: 200,
    tables.cost: 16,
    tables.speed: 0,
}


def main() -> None:
    jobs = {job.__name__: job for job in JOBS}
    listing = "\n".join(f"  {name:12} {job.__doc__}" for name, job in jobs.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"jobs:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="by default all")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--frames", type=int, help="for each point; for random, sync and verdict, the number of links")
    parser.add_argument("--images", type=Path, default=ROOT / "docs" / "images", help="the folder for the plots")
    options = parser.parse_args()
    if unknown := [name for name in options.jobs if name not in jobs]:
        parser.error(f"there is no job {unknown[0]}: choose from {', '.join(jobs)}")
    if options.seed < 0 or (options.frames is not None and options.frames < 1):
        parser.error("--seed must be at least 0, and --frames at least 1")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", uf.UnfoldedWarning)
    for name in options.jobs or jobs:
        start = time.process_time()
        with torch.no_grad():
            jobs[name](Study(options.seed, options.frames or JOBS[jobs[name]], options.images))
        print(f"{name} took {time.process_time() - start:.0f} s of CPU time", file=sys.stderr)


if __name__ == "__main__":
    main()
