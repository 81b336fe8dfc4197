"""What work costs and what may be spent: bills, prices, budgets, and the size of a step."""
