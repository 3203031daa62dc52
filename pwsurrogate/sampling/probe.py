"""A model as a function of unit coordinates, evaluated against the clock."""

import time

import numpy as np

from pwsurrogate.core.arrays import Floats
from pwsurrogate.core.box import Box
from pwsurrogate.core.job import Job
from pwsurrogate.sources.source import Source

CHUNK_SECONDS = 0.5  # between two looks at the clock
LARGEST_CHUNK = 2**17


class OutOfTime(Exception):
    """The job expired while the model was being evaluated. Never reaches the user."""


class Probe:
    """Evaluates a source, and remembers its speed and the range of all that it has returned."""

    def __init__(self, source: Source, domain: Box) -> None:
        self.source = source
        self.domain = domain
        self.low = np.full(len(source.output_names), np.inf)
        self.high = -self.low
        self.n_evaluations = 0
        self._seconds = 0.0

    @property
    def rate(self) -> float:
        """Points a second, so far."""
        return self.n_evaluations / max(self._seconds, 1e-9)

    @property
    def noise(self) -> Floats:
        """(outputs,) the rounding error of the model's own arithmetic: no fit gets below it."""
        return 4 * self.source.epsilon * np.maximum(np.abs(self.low), np.abs(self.high))

    def __call__(self, u: Floats, job: Job) -> Floats:
        """(n, outputs) values in output units, or OutOfTime."""
        y = self.leading(u, job)
        if len(y) < len(u):
            raise OutOfTime
        return y

    def leading(self, u: Floats, job: Job, at_least: int = 0) -> Floats:
        """The values of as many leading points as the time allows."""
        y = np.empty((len(u), len(self.low)))
        done = 0
        while done < len(u) and (done < at_least or not job.expired):
            # Powers of two, so that the source's own batches are the same at any speed.
            affordable = max(min(self.rate * CHUNK_SECONDS, LARGEST_CHUNK), self.source.chunk)
            rows = slice(done, done + 2 ** int(np.log2(affordable)))
            start = time.monotonic()
            values = y[rows] = self.source(self.domain.from_unit(u[rows]))
            self._seconds += time.monotonic() - start
            self.n_evaluations += len(values)
            self.low = np.minimum(self.low, values.min(axis=0))
            self.high = np.maximum(self.high, values.max(axis=0))
            done += len(values)
        return y[:done]
