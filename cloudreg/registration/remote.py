"""A survey's jobs on a Dask cluster, whose workers keep the stations' large arrays.

A job's arguments are pickled with a future in place of each such array. So Dask runs the job where
they are, moves them between workers if it must, and makes them again if their worker is lost.
"""

import io
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from cloudreg.batch import cluster
from cloudreg.batch.device import alone, on_device
from cloudreg.io.saved.archive import Flat
from cloudreg.registration.bulk import Bulk, Elsewhere, Record, with_bulk

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Workers:
    client: Any
    device: str | None  # of each worker

    def run(self, job: Callable[..., Result], arguments: Sequence[Any]) -> Result:
        with cluster.failures_explained():
            return self._submit(_result, job, arguments).result()

    def keep(self, job: Callable[..., Record], arguments: Sequence[Any]) -> Record:
        """The job's record, whose large arrays stay where they were made."""
        with cluster.failures_explained():
            future = self._submit(_Parcel.of, job, arguments)
            light = self.client.submit(_Parcel.without_bulk, future, pure=False).result()
        return with_bulk(light, lambda name, _: OnWorker(future, name))

    def _submit(self, task: Callable[..., Any], job: Any, arguments: Sequence[Any]) -> Any:
        packer = _Packer(stream := io.BytesIO())
        packer.dump((job, arguments))
        futures = packer.futures.values()
        return cluster.submit(self.client, task, stream.getvalue(), self.device, *futures)


@dataclass(frozen=True, eq=False)
class OnWorker(Elsewhere):
    future: Any
    name: str  # of the record's field

    def fetch(self) -> Any:
        raise RuntimeError("a station's arrays stay on the workers; reach them through Work.run")


@dataclass(frozen=True, eq=False)
class _Parcel:
    """A record on a worker. Dask goes by its size in placing jobs and in moving data to disk."""

    record: Any
    size: int

    @classmethod
    def of(cls, call: bytes, device: str | None, *parcels: "_Parcel") -> "_Parcel":
        record = _result(call, device, *parcels)
        return cls(record, Flat.of(record).size)

    def without_bulk(self) -> Any:
        return with_bulk(self.record, lambda *_: None)

    def __sizeof__(self) -> int:
        return self.size


class _Packer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.futures: dict[str, Any] = {}

    def persistent_id(self, value: Any) -> tuple[int, str] | None:
        if not (isinstance(value, Bulk) and isinstance(place := value.content, OnWorker)):
            return None
        self.futures[place.future.key] = place.future
        return list(self.futures).index(place.future.key), place.name


def _result(call: bytes, device: str | None, *parcels: _Parcel) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: tuple[int, str]) -> Bulk:
            return getattr(parcels[place[0]].record, place[1])

    job, arguments = Unpacker(io.BytesIO(call)).load()
    with on_device(device):
        return alone(lambda: job(*arguments))
