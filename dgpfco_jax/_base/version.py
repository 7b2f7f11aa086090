"""The package's version. This is its one home: `pyproject.toml` reads it from here."""

__version__ = "0.2.0"
