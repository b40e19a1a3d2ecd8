"""Run chains, or any pieces of work, in processes of their own."""

import gc
import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

#: Runs one chain, given a function to tell how many of its steps are done.
Chain = Callable[[Callable[[int], None]], Any]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def progress_bar(label: str, total: int | None, visible: bool) -> Iterator[Callable[[int], None]]:
    """A bar on stderr that is redrawn when told, so that no thread of its own is alive during a fork."""
    console = Console(stderr=True)
    columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    quiet = {"redirect_stdout": False, "redirect_stderr": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*ipywidgets")
        with Progress(*columns, console=console, auto_refresh=False, disable=not visible, **quiet) as bar:  # type: ignore[arg-type]
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done, refresh=True)


def run_chains(chains: Sequence[Chain], steps: int, *, cores: int, label: str, progress: bool) -> list[Any]:
    """Each chain's result. They run in turn where a process cannot fork, with the same results."""
    with progress_bar(label, steps * len(chains), progress) as show:
        if hasattr(os, "fork") and can_start_processes(min(cores, len(chains))):
            results = _side_by_side(chains, cores, show)
        else:
            results = [chain(lambda done, n=n: show(n * steps + done)) for n, chain in enumerate(chains)]  # type: ignore[misc]
        show(steps * len(chains))
    return results


def map_over_cores(
    function: Callable[[Any], Any], pieces: Sequence[Any], cores: int | None = None
) -> list[Any]:
    """`function` of each piece. The pieces are inherited by the processes, and not copied to them."""
    cores = min(cores or available_cores(), len(pieces))
    shares = [pieces[len(pieces) * n // cores : len(pieces) * (n + 1) // cores] for n in range(cores)]
    tasks: list[Chain] = [lambda report, share=share: [*map(function, share)] for share in shares]  # type: ignore[misc]
    done = run_chains(tasks, 0, cores=cores, label="", progress=False)
    return [result for share in done for result in share]


def _side_by_side(chains: Sequence[Chain], cores: int, show: Callable[[int], None]) -> list[Any]:
    done, results = multiprocessing.RawArray("q", len(chains)), [None] * len(chains)
    tasks = [partial(chain, partial(done.__setitem__, number)) for number, chain in enumerate(chains)]
    with closing(in_processes(tasks, cores, lambda: show(sum(done)))) as ending:
        for number, result in ending:
            if isinstance(result, Exception):
                raise result
            results[number] = result
    return results


def can_start_processes(count: int) -> bool:
    """Whether so many are of any use, and allowed: a worker may have none of its own."""
    return count > 1 and not multiprocessing.current_process().daemon


def in_processes(
    tasks: Sequence[Callable[[], Any]], cores: int, meanwhile: Callable[[], None] = lambda: None
) -> Generator[tuple[int, Any], None, None]:
    """Each task's position, and its result or its exception, as it ends. Closing the generator stops the rest.

    Unlike ProcessPoolExecutor's, these workers outlive one another's crashes, and never their parent. Where
    processes fork, they inherit the tasks, which then need not pickle. `meanwhile` is called ten times a second.
    """
    waiting = list(range(len(tasks)))[::-1]
    processes: dict[Any, Any] = {}
    busy: dict[Any, int] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < cores:
                idle = [line for line in processes.keys() - busy if processes[line].is_alive()]
                line = idle[0] if idle else _start(processes, tasks)
                busy[line] = waiting.pop()
                with suppress(OSError):  # a worker that has just died is found out below
                    line.send(busy[line])
            ready: list[Any] = wait(list(busy), timeout=0.1)
            for line in ready:
                yield busy.pop(line), _receive(line, processes[line])
            meanwhile()
    finally:
        for line, process in processes.items():
            process.kill()
            process.join()
            line.close()


def _receive(line: Connection, process: Any) -> Any:
    try:
        return line.recv()
    except (EOFError, OSError):
        process.join()
        return ChildProcessError(
            f"A worker ended with status {process.exitcode}; memory may have run out. Try cores=1."
        )


def _start(processes: dict[Any, Any], tasks: Sequence[Callable[[], Any]]) -> Any:
    context: Any = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, tasks), daemon=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*fork", category=DeprecationWarning)
        process.start()
    processes[ours] = process
    theirs.close()
    return ours


def _serve(line: Connection, tasks: Sequence[Callable[[], Any]]) -> None:
    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and ends its workers
    gc.freeze()  # a collection would copy every inherited page
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            task = tasks[line.recv()]
            try:
                line.send(task())
            except Exception as error:
                line.send(error)
