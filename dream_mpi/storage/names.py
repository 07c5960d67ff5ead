"""Names the streams of stored simulations, so that workers need not load HDF5 for that."""

OUTPUTS = "simulations"
TICKETS = "simulation_tickets"
WRITERS = "simulation_ranks"  # the rank that wrote each row
# This and a quantity's name make the name of its stream, whose rows are a ticket and the values.
DERIVED = "derived."
