"""The signal code: plain objects that take chunks and return events. No I/O, no clock, and state that can be saved."""
