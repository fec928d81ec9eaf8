"""The readable definition of each operation, and in `backend.py`, the backend that runs them."""
