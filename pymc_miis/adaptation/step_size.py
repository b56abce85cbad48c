"""What the step sizes of Hamiltonian moves aim at."""

ACCEPTANCE = 0.8  # as for NUTS
STEP_SPREAD = 1.5  # one step in ten is under 0.4 of the tuned one
