"""Open populations: births and migrants, projected or simulated."""
