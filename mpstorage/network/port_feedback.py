"""Small changes of the port voltages, once the ports' own currents have answered them.

Arrays of vectors are (steps, vectors, ports).
"""

import numpy as np

from mpstorage.network.arrays import Flags, Indices, Phasors, Reals
from mpstorage.network.impedance import Impedance

ROUGH = 1e-5  # for an error of this or more, single precision will do
ITERATIONS = 10  # a factorisation costs less than more of them
MOST_MIXED = 150  # vectors; the cost of mixing them grows with their square


def with_feedback(
    direct: Phasors,
    along: Phasors,
    against: Phasors,
    impedance: Impedance,
    states: Indices,
    tolerance: float,
) -> tuple[Phasors, Flags]:
    """Solves dU = direct + impedance·(along·dU + against·conj(dU)), and says at which steps.

    This is the block minimal residual iteration: a step's vectors share their slowest modes. It
    stops one iteration short of the tolerance, since the caller goes on from the ports' currents.
    """
    respond, residual = impedance.between_ports, direct
    if tolerance >= ROUGH:
        respond = impedance.roughly_between_ports
        residual, along, against = (part.astype(np.complex64) for part in (direct, along, against))
    found, first = direct.copy(), _norms(direct) + 1e-100
    last, (settled, slow) = np.ones(len(direct)), np.zeros((2, len(direct)), bool)

    def size_of(vectors: Phasors) -> Reals:
        return (_norms(vectors) / first).max(axis=1) + 1e-100

    with np.errstate(all="ignore"):
        for count in range(1, ITERATIONS + 1):
            answer = respond(widely_linear(along, against, residual), states)
            gain = (size := size_of(answer)) / last
            answer[slow := slow | ~(gain < 10)] = 0
            if found.shape[1] <= MOST_MIXED and (size * gain**2 >= tolerance).any():
                change = residual - answer
                shares = _shares(answer, change)
                answer -= _mixed(shares, change)
                found += _mixed(shares, residual)
                size = size_of(answer)
            found += answer
            settled |= ~slow & (size * gain**2 < tolerance)
            slow |= ~settled & ~(size ** (ITERATIONS / count) * gain**2 < tolerance)
            if (settled | slow).all():
                break
            residual, last = answer, size
            residual[slow] = 0
    return found, settled & ~slow


def widely_linear(along: Phasors, against: Phasors, vectors: Phasors) -> Phasors:
    """along·x + against·conj(x), for (steps, ports) factors."""
    found = np.conj(vectors)
    found *= against[:, None]
    found += along[:, None] * vectors
    return found


def inner(one: Phasors, other: Phasors) -> Reals:
    """(steps, vectors, vectors) the real part of each pair's inner product."""
    return _parts(one) @ _parts(other).transpose(0, 2, 1)


def _shares(targets: Phasors, vectors: Phasors) -> Reals:
    """(steps, targets, vectors) for the closest real mix, damped where vectors are alike."""
    gram = inner(vectors, vectors).astype(float)
    gram += (1e-4 * gram + 1e-30) * np.eye(gram.shape[1])
    shares = np.linalg.solve(gram, inner(vectors, targets))
    return shares.transpose(0, 2, 1).astype(vectors.real.dtype)


def _mixed(shares: Reals, vectors: Phasors) -> Phasors:
    return (shares @ _parts(vectors)).view(vectors.dtype)


def _norms(vectors: Phasors) -> Reals:
    parts = _parts(vectors)
    return np.sqrt((parts[..., None, :] @ parts[..., None])[..., 0, 0])


def _parts(vectors: Phasors) -> Reals:
    return np.ascontiguousarray(vectors).view(vectors.real.dtype)
