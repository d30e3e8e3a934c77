"""The state in PostgreSQL, which services on many machines can share. Needs the extra."""
