"""Saving, checking arguments, and small helpers."""
