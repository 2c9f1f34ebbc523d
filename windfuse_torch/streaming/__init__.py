"""From chunks of waveform to frames of spectra and back, around any method."""
