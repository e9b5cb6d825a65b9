"""A job as bytes. What many jobs share, such as a feeder, is packed and unpacked only once."""

import io
import pickle
import uuid
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

_unpacked: dict[str, Sequence[object]] = {}  # what the last job shared, by its label


class Parcel(NamedTuple):
    label: str
    shared: bytes
    job: bytes


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: Sequence[object]) -> None:
        super().__init__(file)
        if index := {id(item): number for number, item in enumerate(shared)}:
            self.persistent_id = lambda item: index.get(id(item))

    def reducer_override(self, item: Any) -> Any:
        """A value that is repeated along an axis travels once."""
        if type(item) is np.ndarray and item.size > 1 and 0 in item.strides:
            once = item[tuple(slice(None if stride else 1) for stride in item.strides)]
            return np.broadcast_to, (once.copy(), item.shape)
        return super().reducer_override(item)


def _dumps(value: object, shared: Sequence[object]) -> bytes:
    _Pickler(file := io.BytesIO(), shared).dump(value)
    return file.getvalue()


class Packer:
    def __init__(self, shared: Sequence[object]) -> None:
        self._shared, self._label = shared, uuid.uuid4().hex

    def shares(self, objects: Sequence[object]) -> bool:
        return [*map(id, objects)] == [*map(id, self._shared)]

    @cached_property
    def _packed(self) -> bytes:
        return _dumps(self._shared, ())

    def pack(self, job: object) -> Parcel:
        return Parcel(self._label, self._packed, _dumps(job, self._shared))


def unpacked(parcel: Parcel) -> Any:
    if parcel.label not in _unpacked:
        _unpacked.clear()
        _unpacked[parcel.label] = pickle.loads(parcel.shared)
    shared = _unpacked[parcel.label]

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return shared[number]

    return Unpickler(io.BytesIO(parcel.job)).load()
