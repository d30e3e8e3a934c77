"""The compiled passes by which patient mode learns from the pairs that it tracks.

At each stage, `observe` finds the tracked pairs and updates their `features`, and `estimate` turns
the cost-to-go model into discounts. After the solve, `selection` chooses the pairs to track next.
Each takes time linear in the tracked pairs. `policies.history` holds the state and explains the
model.
"""
