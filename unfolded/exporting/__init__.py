"""Receivers as files that run without this package."""

from unfolded.exporting.files import export

__all__ = ["export"]
