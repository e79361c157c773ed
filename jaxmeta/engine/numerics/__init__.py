"""Arithmetic inside a kernel: precision, small linear algebra, and conditions as status codes."""
