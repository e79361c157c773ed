"""The arms, the rows and the outline of a printed table."""
