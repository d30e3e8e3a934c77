"""What patient mode learns from the stages so far.

`tracked` holds the pairs whose costs are followed, and `cost_to_go` the model that predicts their
later costs. The passes over those pairs are compiled, in `matching.tracking`.
"""
