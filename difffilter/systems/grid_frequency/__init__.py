"""The frequency of a three-phase voltage."""
