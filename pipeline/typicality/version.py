"""The release number, read by the build and written into every model and run record."""

__version__ = "0.2.0"
