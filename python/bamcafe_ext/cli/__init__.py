"""The ``bamcafe`` command and its TOML configuration."""

from bamcafe_ext.cli.app import main

__all__ = ["main"]
