"""How a command fails."""

import sys


class Refusal(Exception):
    """A message for stderr and the exit code that goes with it."""

    def __init__(self, message: str, code: int = 255) -> None:
        super().__init__(message)
        self.code = code

    def report(self) -> int:
        print(self, file=sys.stderr, flush=True)
        return self.code


def unsupported(what: str) -> Refusal:
    """For a gap in the stand-in, which must not pass for the scheduler's own reply."""
    return Refusal(f"stand-in: {what} is not implemented", 99)
