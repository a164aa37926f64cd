"""Reading and writing files. Points are `x, y(, z)` in files and `(z,) y, x` everywhere else."""
