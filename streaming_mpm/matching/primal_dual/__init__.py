"""What the two-sided kernels in `bipartite` and `sparse` share: a matching with its duals, the ways
to start one, and a heap.

The terms used in all three packages:

A column's *price* is its dual. A pair's *key* is its discounted cost less its column's price, and
its *slack* is its key less its row's dual. A pair with no slack is *tight*. A vertex's *dual cap*
is the price of leaving it unmatched. A *root* is an unmatched vertex whose dual is below its cap,
so a search must start from it. The *tie epsilon* is a tiny further discount that makes previous
pairs win ties.

The tuned values that trade one kind of work for another cannot change an optimal total, but they
can change which of several tied answers is given. The measurements behind the single values were
not kept, so compare the `dense` and `sparse` benchmark suites before and after changing one.
"""
