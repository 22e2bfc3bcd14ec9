"""The chromogens of an IHC image: their colours, and their amount in each cell."""
