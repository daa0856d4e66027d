"""Speed and memory, beside peers in the same run. It needs Linux, for /proc."""
