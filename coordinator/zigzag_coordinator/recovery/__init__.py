"""Brings a lost catalog back from the backup that the cluster holds of it."""
