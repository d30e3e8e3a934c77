"""What patient mode learns from the stages so far.

At each stage `recall` looks up the pairs in the `memory`, the `outlook` says what they will cost,
and after the solve `remember` chooses the pairs to keep.
"""
