"""What an analysis asks for: its options, formulas as columns, sources and targets, and the copula."""
