"""Web pages, articles, Word files and text to the cells of a printed table. Knows nothing of trials."""
