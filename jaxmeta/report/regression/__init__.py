"""The files of a network meta-regression: its tables, its page and its record."""
