"""Plumbing: roles of dimensions, sources, observations, units, training windows and the model format."""
