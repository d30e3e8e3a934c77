"""Cheapest matchings in general graphs: Edmonds' primal-dual blossom algorithm, in integers.

Each vertex has a dual, and each blossom (an odd set of vertices) has one that is never negative.
A vertex's dual includes those of the blossoms around it, so the *slack* of an edge is

    cost − the duals of its ends + 2 × the duals of the blossoms that hold both ends.

No vertex's dual passes the *cap*. A matching is the cheapest, if each pair earns twice the cap,
when no slack is negative, matched edges have none, blossoms hold as many pairs as they can, and
free vertices are at the cap. Raising the cap then leads through the cheapest matching of each
larger size.

From the outside in: `solve` and `sweep` are the ways in; `rounds` alternates a `search` on the
`candidates` with `pricing` of all other edges and a `repair`; the search moves `trees` of
`blossoms` through a `forest`, in the order of its `agenda`. A forest is `stored` between stages: a
full stage opens `warm` from it, and `follow` mends it after a delta, on the edges in `reach`.
"""
