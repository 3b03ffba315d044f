"""From a solution to result tables and a report: their check, their prices and their stamp."""
