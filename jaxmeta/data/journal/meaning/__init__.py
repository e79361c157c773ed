"""What the figures of each row are: counts, shares, means or medians."""
