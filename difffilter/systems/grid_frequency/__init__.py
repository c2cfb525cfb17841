"""The frequency of a three-phase voltage."""

from difffilter._moved import moved_names

__getattr__ = moved_names(__name__)  # this was one module, and old pickles name it
