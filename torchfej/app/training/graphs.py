"""Examples that travel as one buffer, and work that a GPU replays as a CUDA graph."""

import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

_ALIGNMENT = 16  # bytes


class Packed(NamedTuple):
    """An object's tensors as bytes, and a pickle of the rest, which holds only their shapes."""

    structure: bytes
    values: Tensor

    @classmethod
    def of(cls, whole: object) -> "Packed":
        parts: list[Tensor] = []
        places: dict[int, tuple[Any, ...]] = {}

        class Pickler(pickle.Pickler):
            def persistent_id(self, each: Any) -> Any:
                if isinstance(each, Tensor) and id(each) not in places:
                    places[id(each)] = sum(map(len, parts)), tuple(each.shape), each.dtype
                    values = each.flatten().contiguous().view(torch.uint8)
                    parts.append(F.pad(values, (0, -len(values) % _ALIGNMENT)))
                return places[id(each)] if isinstance(each, Tensor) else None

        Pickler(structure := io.BytesIO()).dump(whole)
        return cls(structure.getvalue(), torch.cat(parts))

    def unpacked(self) -> Any:
        """Its tensors are views of ``values``."""
        values = self.values
        views: dict[int, Tensor] = {}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: Any) -> Tensor:
                start, shape, dtype = place
                own = values[start:].view(dtype)[: torch.Size(shape).numel()].view(shape)
                return views.setdefault(start, own)

        return Unpickler(io.BytesIO(self.structure)).load()


class Replays:
    """Does work at once. On a GPU it also records it, and replays that when its key comes again.

    The work must read nothing back, and leave its results in tensors that were there before.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.graphs: dict[object, torch.cuda.CUDAGraph] = {}
        self.inputs: dict[bytes, Packed] = {}
        self.pool = torch.cuda.graph_pool_handle() if device.type == "cuda" else None

    def run(self, key: object, work: Callable[[], object]) -> None:
        if key in self.graphs:
            return self.graphs[key].replay()
        work()
        if self.pool is not None:
            self.graphs[key] = graph = torch.cuda.CUDAGraph()
            # The loader's thread goes on pinning memory meanwhile.
            with torch.cuda.graph(graph, self.pool, capture_error_mode="thread_local"):
                work()

    def run_on(self, packed: Packed, work: Callable[[Any], object]) -> None:
        """``work`` gets the object on the device, always in the same place for one structure."""
        key = packed.structure
        if key not in self.inputs:
            self.inputs[key] = Packed(key, torch.empty_like(packed.values, device=self.device))
        self.inputs[key].values.copy_(packed.values, non_blocking=True)
        self.run(key, lambda: work(self.inputs[key].unpacked()))
