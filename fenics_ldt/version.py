"""The release number. The package's metadata, the manual, the command and saved files all take it from here."""

__version__ = "0.3.0"
