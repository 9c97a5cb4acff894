"""The `qpronto` command."""

from torch_qpronto.cli.command import main

__all__ = ["main"]
