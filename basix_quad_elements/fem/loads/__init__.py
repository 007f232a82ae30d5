"""Loads and springs that act at points."""
