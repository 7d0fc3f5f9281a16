"""Judge a solution: its fit, the structure of its misfit, and the doubts that follow."""
