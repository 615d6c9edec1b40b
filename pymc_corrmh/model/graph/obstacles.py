"""Why a reading does not apply."""

from collections.abc import Iterator
from contextlib import contextmanager


class Obstacle(Exception):
    """Why a move does not apply."""


@contextmanager
def failure_as_obstacle() -> Iterator[None]:
    """A graph may hold any op. One that our reading trips over must cost speed, not the run."""
    try:
        yield
    except Obstacle:
        raise
    except Exception as error:
        raise Obstacle(f"reading it failed ({type(error).__name__}: {error})") from error
