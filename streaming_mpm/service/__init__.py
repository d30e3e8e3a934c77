"""The MQTT service. A message flows through these modules in order:

connection  receives it, and acknowledges it only when told to
intake      numbers it, and has it acknowledged once it is safe in the store
lane        queues it behind the earlier inputs of its feed
feed        applies it to the feed's engine on a solver thread, and commits the outcome
outbox      publishes the committed answers, again after a crash if need be

`service` wires them together, and `run` makes a process of them. `cluster` runs one service for
each shard of a `layout`, and `handover` changes the layout.
"""
