"""The MQTT service, which keeps one engine for each feed and loses no acknowledged message.

Start with `pipeline/lifecycle.py`, which lists the states of an input. docs/architecture.md follows
one message through the code.

service     keeps the session with the broker, and routes each message
pipeline    queues, acknowledges, schedules and publishes, on the event loop
feed        applies a feed's inputs to its engine, on a solver thread
store       keeps the state in SQLite or PostgreSQL
devices     makes stages from the positions that devices report
http        serves the dashboard, the metrics and the probes
run         makes a process of one service
cluster     runs one service for each shard of a `shard_map`
"""
