"""Takes tasks from placed to done. It does no I/O, and time arrives as data.

`dispatcher.py` is the entry point. Reports pass through `reports` and `admission` into the `fleet`,
whose tasks change state only as `lifecycle` allows. A tick turns the fleet into a stage (`stages`),
from `schedule`'s estimates and `costs`, with a `shortlist` if it is very large.
"""
