"""What the systems that take mains voltages share: finding, scaling and watching a waveform."""
