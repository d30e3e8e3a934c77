"""The service on a Ray cluster. Needs the extra.

run       the driver: takes the store over, and asks Ray for one actor a shard
shard     an actor: a whole `Service` for its share of the feeds, with its own broker session
updates   what a shard tells the driver
overview  all the updates as one service, for the metrics and the dashboard
status    the status topic

No stage passes through the driver. Ray places the actors and restarts them; the database decides
which of them may write.
"""
