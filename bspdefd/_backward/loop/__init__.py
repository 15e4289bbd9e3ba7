"""The backward time loop: its limits, guard, checkpoints and result."""
