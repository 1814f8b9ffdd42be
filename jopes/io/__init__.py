"""Objects of other libraries, and files."""
