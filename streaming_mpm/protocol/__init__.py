"""What the service and its clients share: topics, a feed's settings, reports, and MQTT."""
