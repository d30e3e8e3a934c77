"""Rebalance shards over servers, from the placement in force and a few moves at a time.

Three servers hold eight shards each, and a fourth has just joined. Servers are the workers, since
each holds several shards. A shard costs the round trip from its clients' zone to its server, and
more on a server that has more than its share. The penalty is what a move must save to be made.
"""

from collections import Counter

from streaming_mpm import Engine, Stage

SERVERS = {"east-1": "east", "east-2": "east", "west-1": "west", "west-2": "west"}
SHARDS = {f"shard-{k:02}": ("east", "west")[k % 2] for k in range(24)}
"""These give each server's zone, and the zone of each shard's clients."""
SHARE = len(SHARDS) // len(SERVERS)
NEAR_MS, FAR_MS, OVERLOADED_MS = 2, 30, 10
MOVES_AT_A_TIME = 3


def stage_of(placement: dict[str, str]) -> Stage:
    """Describe the cluster as it is. No server may grow past its share, but none has to shrink."""
    loads = Counter(placement.values())
    costs = [
        [
            (NEAR_MS if zone == clients else FAR_MS) + OVERLOADED_MS * (loads[server] > SHARE)
            for clients in SHARDS.values()
        ]
        for server, zone in SERVERS.items()
    ]
    return Stage.from_matrix(
        costs,
        workers=list(SERVERS),
        tasks=list(SHARDS),
        capacities={server: max(loads[server], SHARE) for server in SERVERS},
        current=[(server, shard) for shard, server in placement.items()],
    )


def describe(placement: dict[str, str]) -> str:
    loads = Counter(placement.values())
    far = sum(SERVERS[server] != SHARDS[shard] for shard, server in placement.items())
    return f"loads {[loads[server] for server in SERVERS]}, {far} far from their clients"


def main() -> None:
    placement = {shard: list(SERVERS)[k % 3] for k, shard in enumerate(SHARDS)}
    engine = Engine(penalty=1, mode="greedy", max_changes=MOVES_AT_A_TIME)
    print(describe(placement))
    while moves := engine.push(stage_of(placement))[0].added:
        for server, shard in moves:
            print(f"  move {shard} from {placement[shard]} to {server}")
            placement[shard] = server
        print(describe(placement))

    why = engine.explain(stage_of(placement), ("west-2", "shard-00"))
    print(f"shard-00 on west-2 would take {len(why.added)} moves and add {why.extra:g} ms")


if __name__ == "__main__":
    main()
