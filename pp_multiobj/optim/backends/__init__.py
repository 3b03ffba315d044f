"""The solver backends. Only this folder knows any solver's options."""
