"""Files that hold blocks, in an order that does not depend on the ranks."""
