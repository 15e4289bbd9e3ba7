"""Watching a run for what the verdicts on a scheme do not cover: drifts, drivers and growth."""
