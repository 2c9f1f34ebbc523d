"""Seeded simulators of wind and of a contact sensor, at 16 kHz."""

from windfuse_torch.simulation.sensor import simulate_contact, simulate_contact_noise
from windfuse_torch.simulation.wind import simulate_wind

__all__ = ["simulate_contact", "simulate_contact_noise", "simulate_wind"]
