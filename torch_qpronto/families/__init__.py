"""Pulses as smooth functions of a gate's or a device's parameters."""
