"""Supports at points, on vertices or between them."""
