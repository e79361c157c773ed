"""A table as journals print it, with arms across and characteristics down, to the aggregate table."""
