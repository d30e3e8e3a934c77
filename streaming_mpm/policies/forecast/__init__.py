"""What lookahead mode makes of a forecast.

`sketch` solves its stages one by one, `horizon` joins them, and `trust` weighs the result.
"""
