"""Unit commitment over time, and reserves. `model/commitment.py` has a unit's state at one operating point."""
