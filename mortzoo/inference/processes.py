"""Run chains, or any pieces of work, in processes of their own."""

import gc
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
    can_fork = (
        "fork" in multiprocessing.get_all_start_methods() and not multiprocessing.current_process().daemon
    )
    with progress_bar(label, steps * len(chains), progress) as show:
        if can_fork and min(cores, len(chains)) > 1:
            results = _forked(chains, cores, show)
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
    return [
        result for share in run_chains(tasks, 0, cores=cores, label="", progress=False) for result in share
    ]


def _forked(chains: Sequence[Chain], cores: int, show: Callable[[int], None]) -> list[Any]:
    context = multiprocessing.get_context("fork")
    done = context.RawArray("q", len(chains))
    waiting = list(enumerate(chains))
    running: dict[Any, tuple[int, Any]] = {}
    results: list[Any] = [None] * len(chains)
    try:
        while waiting or running:
            while waiting and len(running) < cores:
                number, chain = waiting.pop(0)
                receiver, sender = context.Pipe(duplex=False)
                process = context.Process(
                    target=_work, args=(chain, number, done, sender, os.getpid()), daemon=True
                )
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", message=".*fork", category=DeprecationWarning)
                    process.start()
                running[receiver] = number, process
                sender.close()
            for receiver in wait(list(running), timeout=0.1):  # type: ignore[assignment]
                number, process = running[receiver]
                results[number] = _receive(receiver, number, process)
                del running[receiver]
            show(sum(done))
    finally:
        for _, process in running.values():
            process.kill()
            process.join()
    return results


def _receive(receiver: Connection, number: int, process: Any) -> Any:
    try:
        with receiver:
            result = receiver.recv()
    except EOFError:
        process.join()
        raise ChildProcessError(
            f"Chain {number} ended with status {process.exitcode}; it may have run out of memory. Try cores=1."
        ) from None
    process.join()
    if isinstance(result, Exception):
        raise result
    return result


def _work(chain: Chain, number: int, done: Any, sender: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and ends its chains
    gc.freeze()  # a collection would copy every inherited page

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        sender.send(chain(lambda steps: done.__setitem__(number, steps)))
    except Exception as error:
        sender.send(error)
