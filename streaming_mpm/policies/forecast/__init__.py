"""How lookahead mode turns a forecast into discounts.

`solved` solves each forecast stage on its own, `horizon` joins them in one linear program, and
`accuracy` says how much weight the result deserves. Learned forecasts take another way:
`motion` follows the points, `paths` forecasts them, and `learned` gives the discounts.
"""
