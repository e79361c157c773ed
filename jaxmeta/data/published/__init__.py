"""The aggregate table: what each published figure is read as, and what is derived from it."""
