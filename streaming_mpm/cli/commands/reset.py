"""`reset`: a feed starts afresh."""

from streaming_mpm.cli.service_options import feed_command

command = feed_command(
    "reset", "Make a feed forget its matching, totals and numbering. It keeps its config."
)
