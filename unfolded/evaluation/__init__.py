"""Monte Carlo evaluation, plots and benchmarks."""

from typing import TYPE_CHECKING

from unfolded._moved import moved_from
from unfolded.evaluation.monte_carlo import evaluate
from unfolded.evaluation.results.required import required_snr
from unfolded.evaluation.results.runs import load_results
from unfolded.evaluation.results.table import Results
from unfolded.evaluation.statistics import Score

__all__ = ["Results", "Score", "evaluate", "load_results", "required_snr"]

if not TYPE_CHECKING:  # or a checker would take any misspelt name
    __getattr__ = moved_from(__name__)
