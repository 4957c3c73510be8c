"""The rows of results.csv: what they hold, and reading them back."""

from unfolded.evaluation.results.table import Results

__all__ = ["Results"]
