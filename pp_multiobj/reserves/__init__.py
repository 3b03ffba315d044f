"""Reserves: what units can add within a step, and its price."""
