"""The published tables (``make papers``) and the timings (``make bench``)."""
