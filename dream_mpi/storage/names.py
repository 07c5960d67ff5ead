"""The streams of stored simulations. Workers need these names, and must not load HDF5 for them."""

OUTPUTS = "simulations"
TICKETS = "simulation_tickets"
WRITERS = "simulation_ranks"  # the rank that wrote each row
