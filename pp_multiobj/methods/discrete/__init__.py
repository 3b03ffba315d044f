"""The searches for the whole numbers of a problem's choices: a file for each `Heuristic`."""
