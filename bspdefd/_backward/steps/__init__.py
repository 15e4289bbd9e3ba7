"""One pass from T to 0: the schedule, and the operations of a step."""
