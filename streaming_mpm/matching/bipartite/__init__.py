"""The exact two-sided kernel: shortest augmenting paths from the duals of the last stage.

One pass lists each row's cheapest columns, with a lower bound on the keys of the rest. Searches
only ever lower prices, so those bounds stay true, and a row is read again only when a search gets
as far as its bound. Columns left unmatched below their dual cap are then handled by the same code,
with the two sides swapped.

`solve.solve` is the entry point. It makes each `attempt`, whose `phases` are compiled.
`primal_dual` defines the terms.
"""
