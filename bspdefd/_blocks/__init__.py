"""The block runtime, which every equation and scheme runs on.

A block is a C-ordered array whose first axis is the members (ξ nodes or samples) that this ensemble
member holds, and whose last axis is the degrees of freedom that this spatial rank owns: its rows.
Within a step it may be a stand-in from `replay`, which becomes that array when it has to.
"""
