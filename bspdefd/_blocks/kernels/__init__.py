"""Compiled kernels: the C, and the only uses of Firedrake's private interfaces."""
