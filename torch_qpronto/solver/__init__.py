"""The Newton loop: directions, step control, limits and status."""
