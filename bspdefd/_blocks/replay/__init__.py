"""Running a step in lanes: its operations are recorded, and replayed in C a group at a time."""
