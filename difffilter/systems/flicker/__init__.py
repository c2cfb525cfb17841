"""The envelope and flicker of one voltage."""
