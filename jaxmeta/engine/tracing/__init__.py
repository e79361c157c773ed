"""What can be learnt from, or done to, a traced function."""
