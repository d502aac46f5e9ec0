"""How the roles hand work to each other, over Redis Streams."""
