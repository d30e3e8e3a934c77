"""What patient mode learns from the stages so far.

At each stage, `observe` finds the `tracked` pairs and updates their `features`. The `cost_to_go`
model predicts their later costs. After the solve, `selection` chooses the pairs to track next.
"""
