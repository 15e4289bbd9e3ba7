"""The catalogue of schemes. Each module exposes ``scheme``."""
