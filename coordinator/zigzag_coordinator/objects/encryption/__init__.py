"""Encryption at rest: the keys, and the cipher that turns an object's bytes into packets."""
