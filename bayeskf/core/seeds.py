"""What a ``seed=`` may be, and the generator that it stands for."""

from collections.abc import Sequence

import numpy as np
from numpy.random import BitGenerator, Generator, RandomState, SeedSequence

from bayeskf.exceptions import ModelError

Seed = int | Sequence[int] | SeedSequence | BitGenerator | Generator | RandomState | None


def generator(seed: Seed) -> Generator:
    """Return NumPy's generator of a seed, able to spawn; raise if the seed cannot be used."""
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ModelError(
            "seed must be a whole number of at least 0, a NumPy Generator or RandomState, or None, "
            f"not {seed!r}."
        ) from error
    return rng if rng.bit_generator.seed_seq is not None else _Legacy(rng.bit_generator)


class _Legacy(Generator):
    """The stream of a RandomState, which has no seed sequence to spawn from."""

    def spawn(self, n_children: int) -> list[Generator]:
        return np.random.default_rng(self.integers(2**63, size=2)).spawn(n_children)
