"""Tune a pulse on the real device, and learn the constants of its model."""
