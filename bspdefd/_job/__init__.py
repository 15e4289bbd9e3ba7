"""What surrounds the steps of a long run: progress, checkpoints, signals and memory."""
