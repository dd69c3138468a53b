"""`pushsaga reproduce` as a script for `ray submit`, `ray job submit` or plain `python`."""

from pushsaga_ray.cli import job

if __name__ == "__main__":
    job("reproduce")
