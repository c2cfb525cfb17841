"""The currents of an AC microgrid, from its voltage."""

from difffilter._moved import moved_names

__getattr__ = moved_names(__name__)  # this was one module, and old pickles name it
