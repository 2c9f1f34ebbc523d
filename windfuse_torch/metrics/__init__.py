"""Measures of enhanced speech: PESQ, STOI, SI-SDR, a predicted MOS, word errors and delay."""
