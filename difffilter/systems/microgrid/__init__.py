"""The currents of an AC microgrid, from its voltage."""
