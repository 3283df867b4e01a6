"""One loop, and the methods that supply its step."""
