"""The built-in studies, each named as its command. Checkpoints rely on their random streams."""
