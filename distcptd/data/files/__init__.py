"""Finding the files and the tables that an address stands for."""
