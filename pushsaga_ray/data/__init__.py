"""From files and arrays to the rows that each node trains on."""
