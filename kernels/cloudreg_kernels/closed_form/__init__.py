"""The least-squares similarity in closed form: moments, the rotation, and `fit`."""
