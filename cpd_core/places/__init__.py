"""Zones and plots: people's own shapes, laid over the pixels."""
