"""One loop for every method: budgets, the best point, the stopping test, restarts and history."""
