"""What a fit gives: `Regression` for tables, and `RegressionArrays` under `jit`."""
