"""Devices in their own format: `rules` turns a payload into a report, `files` reads those rules
from TOML, and `sources` ties them to topics and to a feed. The shipped formats are beside them."""
