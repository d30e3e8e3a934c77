"""The live service: MQTT in, matchings and metrics out."""
