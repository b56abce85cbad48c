"""The proposals and kernels that users choose or write. They run in Python, as callbacks."""
