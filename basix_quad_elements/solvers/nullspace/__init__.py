"""What a matrix leaves free: constant pressures, rigid-body modes and the user's vectors."""
