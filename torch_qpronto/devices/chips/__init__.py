"""Superconducting chips."""
