"""`delete`: a feed is removed."""

from streaming_mpm.cli.service_options import feed_command

command = feed_command(
    "delete", "Remove a feed, with its config, state, metrics and retained messages."
)
