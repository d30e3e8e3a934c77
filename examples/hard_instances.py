"""Streams with a known optimum, from the paper's hardness proofs, and how each method fares.

python examples/hard_instances.py --size 6
python examples/hard_instances.py --write 3 > hard.jsonl    # for `streaming-mpm solve`
"""

import argparse
import json
import sys

from streaming_mpm import Engine, Stage, StageError, solve
from streaming_mpm.multistage.constructions import Instance, planted, theorem2, theorem3, theorem7

THEOREMS = {2: theorem2, 3: theorem3, 7: theorem7}


def totals(instance: Instance) -> dict[str, float]:
    stages = [Stage.from_dict(message) for message in instance.messages]
    engine = Engine(mode="greedy", **instance.settings)
    for stage in stages:
        engine.push(stage)
    published = "max-combiner" if engine.settings.maximise else "metric2"
    plans = {name: solve(stages, method=name, **instance.settings) for name in ("exact", published)}
    return {name: plan.total for name, plan in plans.items()} | {"greedy": engine.total}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=6, help="planted triples (even; default 6)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", type=int, choices=THEOREMS, help="print this theorem's stream")
    arguments = parser.parse_args()
    try:
        triples = planted(arguments.size, arguments.seed)
        wanted = [arguments.write] if arguments.write else THEOREMS
        instances = {number: THEOREMS[number](triples) for number in wanted}
    except StageError as error:
        parser.error(str(error))
    for number, instance in instances.items():
        known = f"Theorem {number}: known optimum {instance.optimum:g}"
        if arguments.write:
            print(*map(json.dumps, instance.messages), sep="\n")
            flags = (f"--{name} {value}" for name, value in instance.settings.items())
            print(known, "with", *flags, file=sys.stderr)
        else:
            print(known, *(f"{k} {total:g}" for k, total in totals(instance).items()), sep=", ")


if __name__ == "__main__":
    main()
