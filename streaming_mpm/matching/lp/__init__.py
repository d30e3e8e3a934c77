"""Compiled inner loops that put prices on vertices (LP duals) instead of matching them.

`reduced_costs` lists each row's cheapest columns at given prices, and `balance` improves those
prices. `subproblem` takes one step of a bound, with `credits` and `sides`.

The other two modules solve the linear program of several stages roughly, by the primal-dual
hybrid gradient method (PDHG). They take different steps for different jobs:

- `sparse_pdhg` serves the bounds of a whole stream. It takes any sparse matrix of ±1, since each
  stage has its own candidates and odd sets. It runs for thousands of steps, so it restarts and
  adapts its step sizes.
- `staged_pdhg` serves the `lookahead` mode at every stage. All stages share one list of edges, so
  it needs no matrix. It takes a few dozen plain steps of a fixed size, and the mode's answers
  depend on exactly where those end.

The constants here were set by hand. They affect how good the prices are, never whether a bound or a
matching is valid.
"""
