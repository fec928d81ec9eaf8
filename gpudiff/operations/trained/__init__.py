"""Trained diffusion, with the filling of faulty pixels before it. `plan.py` is where to start."""
