"""The transfer capacity between two areas."""
