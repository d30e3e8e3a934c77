"""The exact two-sided kernel: shortest augmenting paths from the duals of the last stage.

One pass lists each row's cheapest columns and a floor under all the rest. Searches only ever lower
column prices, so the floors stay true, and a row is read again only when a search gets as far as
its floor. Columns left unmatched below their ceiling are then settled by the same code, with the
two sides swapped.
"""
