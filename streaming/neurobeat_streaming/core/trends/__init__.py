"""Ten-second means of every channel, and the channels computed from them."""
