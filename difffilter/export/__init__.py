"""A filter as C99, for a controller."""

from difffilter.export.exporter import export_c

__all__ = ["export_c"]
