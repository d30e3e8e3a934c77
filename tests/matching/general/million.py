"""Certify a million small graphs: `python -m tests.matching.general.million [GRAPHS] [SEED]`.

Too long for CI. The graphs come as streams of four stages, so three in four get an earlier state.
"""

import sys

from tqdm import trange

from streaming_mpm.matching.general.certificate import check
from tests.support.general_graphs import solved_stream

STAGES = 4
SIZES = (4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 17, 20, 26, 36, 45)


def main(graphs=1_000_000, first_seed=0):
    certified = 0
    for seed in trange(first_seed, first_seed + graphs // STAGES, mininterval=10, unit="stream"):
        try:
            for request, optimum in solved_stream(seed, SIZES[seed % len(SIZES)], STAGES):
                check(request, optimum.certificate())
                certified += 1
        except Exception as error:
            error.add_note(f"in the stream with seed {seed}")
            raise
    print(f"{certified:,} graphs certified")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
