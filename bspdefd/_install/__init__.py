"""Installing Firedrake. Only the standard library is imported, as nothing else exists yet."""
