"""What the data prove of a spectrum, with no prior but its range of energies."""
