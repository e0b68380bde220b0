"""Windows and requests from an MQTT broker."""
