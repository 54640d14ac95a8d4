"""The processes that share one scan. All hold x and the instrument, and each has its own frames."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

Value = TypeVar("Value")


class ProcessLostError(ConnectionError):
    """Another process of the team has ended, or cannot be reached."""


@dataclasses.dataclass(frozen=True)
class Team:
    """Process number `rank` of `size`. All must make the same calls, in the same order."""

    rank: int = 0
    size: int = 1

    @staticmethod
    def of_all_processes() -> "Team":
        """The default group of `torch.distributed`."""
        if not (distributed.is_available() and distributed.is_initialized()):
            raise ValueError(
                "distributed=True needs a process group: start the script with torchrun, and call "
                "torch.distributed.init_process_group() first"
            )
        return Team(distributed.get_rank(), distributed.get_world_size())

    def share(self, count: int) -> range:
        """This process's frames. Consecutive ones lie together on the object and on the disk."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def owns(self, rows: slice, count: int) -> bool:
        """Whether a block of frames is this process's, by the frame in its middle."""
        start, stop, _ = rows.indices(count)
        return (start + stop) // 2 in self.share(count)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over the processes, in the memory of the tensor if that is contiguous."""
        if self.size == 1:
            return tensor
        total = tensor.resolve_conj().contiguous()
        pairs = torch.view_as_real(total) if total.is_complex() else total
        sent = pairs.cuda() if distributed.get_backend() == "nccl" and pairs.is_cpu else pairs
        self._together(distributed.all_reduce, sent)
        pairs.copy_(sent)
        return total

    def gathered(self, values: Tensor) -> Tensor:
        """Each process's values, along a new first axis."""
        places = values.new_zeros(self.size, *values.shape)
        places[self.rank] = values
        return self.sum(places)

    def any(self, flag: bool) -> bool:
        """Whether it holds on some process."""
        return flag if self.size == 1 else bool(self.sum(torch.tensor([float(flag)])))

    def by_the_first(self, work: Callable[[], Value]) -> Value:
        """What the first process finds. The others wait for it, and so cannot come to differ."""
        if self.size == 1:
            return work()
        box = [work() if self.rank == 0 else None]
        self._together(distributed.broadcast_object_list, box, 0)
        return box[0]  # type: ignore[return-value]

    def _together(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            collective(*arguments)
        except RuntimeError as error:
            raise ProcessLostError(
                f"process {self.rank} of {self.size} has lost another of them, which has ended or "
                "cannot be reached. Go on from the last saved result with --start RESULT"
            ) from error


ALONE = Team()
