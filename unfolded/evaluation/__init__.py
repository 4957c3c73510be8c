"""Monte Carlo evaluation, plots and benchmarks."""

from unfolded.evaluation.monte_carlo import evaluate
from unfolded.evaluation.results import Results
from unfolded.evaluation.runs import load_results
from unfolded.evaluation.statistics import Score

__all__ = ["Results", "Score", "evaluate", "load_results"]
