"""Overwriting part of an object, and appending to it."""
