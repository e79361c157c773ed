"""Pool the cells with two random effects: labels, messages and results around `kernel`."""
