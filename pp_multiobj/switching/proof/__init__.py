"""The proof of the best topology of a DC OPF, by a mixed-integer program of the same model."""
