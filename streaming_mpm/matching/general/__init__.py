"""Cheapest matchings in general graphs: Edmonds' primal-dual blossom algorithm, in integers.

Each vertex has a dual, and each blossom (an odd set of vertices) has one that is never negative. A
vertex's dual includes those of the blossoms around it, so the *slack* of an edge is

    cost − the duals of its ends + 2 × the duals of the blossoms that hold both ends.

No vertex's dual exceeds the dual *cap*. If each pair earns twice the cap, a matching is the
cheapest when no slack is negative, matched edges have none, blossoms hold as many pairs as they
can, and free vertices are at the cap. Raising the cap then leads through the cheapest matching of
each larger size.

The modules, from the outside in:

- `solve` and `sweep` are the entry points, and `certificate` checks an answer.
- `rounds` alternates a `search` on a few `candidates` with the `pricing` of all other edges and a
  `repair`. `rescale` solves again the costs that were too small for the integer `units`.
- The search takes `events` from an `event_queue`, and changes the `trees` and `blossoms` of a
  `forest`.
- The forest is `stored` between stages. A full stage starts `warm` from it, and a `delta` repairs
  it, reading only a `working_set` of edges.

The constants that tune speed were set by hand, and no value of them makes an answer less than
optimal. The `general` and `deltas` benchmarks show their effect.
"""
