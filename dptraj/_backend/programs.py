"""Compile a program in a thread, and cache it on disk.

JAX's own cache is keyed by the lowered program, so it saves neither tracing nor lowering, and it is
a global setting. The entries here are keyed by everything that determines that program, so a hit
skips both.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax

from dptraj._backend import store
from dptraj._backend.fingerprint import fingerprint
from dptraj._backend.transfer import Packing

_NOTICE_DELAY = 2.0  # After this many seconds of compiling, a notice is printed to a terminal.
# This lock is taken once and never released, so that at most one notice is printed.
_notice = threading.Lock()


class Program(NamedTuple):
    """This is a program that is compiled, or is still compiling in a thread.

    Call it with the leaves of its arguments. The call waits until it is compiled.
    """

    compiled: Future
    packing: Packing
    result_types: Any

    def __call__(self, leaves: Sequence[Any]) -> Any:
        return self.compiled.result()(*self.packing.pack(leaves))


def compiling(
    function: Callable, name: tuple, packing: Packing, leaves: Sequence[Any], options: dict
) -> Program:
    """Load the program of a function from disk, or else start to compile it in a thread.

    Args:
        function: the function to compile.
        name: the function's module and name, and any static arguments.
        packing: how its arguments are passed.
        leaves: the leaves of its arguments, whose types it is compiled for.
        options: XLA's options, used only on a CPU. Any that the user has set take precedence.

    Returns:
        The program, whose ``result_types`` are known without waiting for it to compile.
    """
    if jax.default_backend() != "cpu" or jax.config.values.get("jax_disable_most_optimizations"):
        options = {}
    options = {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}
    path, future = _path(name, packing, [*options.items()]), Future[Any]()
    if path is not None and (program := _load(path)) is not None:
        future.set_result(program)
        return Program(future, packing, jax.tree.map(_without_device, program.out_info))

    def packed(*arrays: jax.Array) -> Any:
        return function(*packing.unpack(arrays))

    # A program from JAX's cache cannot be stored again, so ours have names that it never holds.
    packed.__name__ = name[1] + "_kept" * (path is not None)
    timer = threading.Timer(_NOTICE_DELAY, _print_notice, [path and path.parent])
    timer.daemon = True
    timer.start()
    future.add_done_callback(lambda _: timer.cancel())
    try:
        lowered = jax.jit(packed).lower(*packing.pack(leaves))
    except BaseException:
        timer.cancel()
        raise

    def work() -> None:
        try:
            with _outside_jax_cache() if path else nullcontext():
                program = lowered.compile(options)
            if path is not None:
                _save(path, program)
            future.set_result(program)
        except BaseException as error:  # The caller gets it, in place of the program.
            future.set_exception(error)

    threading.Thread(target=work).start()
    return Program(future, packing, lowered.out_info)


def _without_device(result: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """Return the type of a loaded program's result, without the device that it names.

    A later stage that was compiled for that device would commit its results to it. They would then
    be sliced on the device, which compiles for every length, and would bypass the disk cache.
    """
    return jax.ShapeDtypeStruct(result.shape, result.dtype, weak_type=result.weak_type)


def withhold_notice() -> None:
    """Suppress the notice of a long compile, for a caller that reports its own progress."""
    _notice.acquire(blocking=False)


def _print_notice(folder: Path | None) -> None:
    with suppress(Exception):  # Standard error may be closed, or be anything.
        if sys.stderr.isatty() and _notice.acquire(blocking=False):
            kept = f"is kept in {folder} for later runs" if folder else "is not kept on disk"
            print(
                f"dptraj is compiling for this kind of problem. The result {kept}.", file=sys.stderr
            )


def _path(name: tuple, *facts: object) -> Path | None:
    """Return the file in which a program is cached, or None if it cannot be cached."""
    if jax.config.values.get("jax_default_device") is not None or jax.process_count() > 1:
        return None
    try:
        _outside_jax_cache()
    except (ImportError, AttributeError):
        return None
    if (folder := store.own_folder()) is None or (digest := fingerprint(name, *facts)) is None:
        return None
    return folder / f"{name[1].strip('_')}-{digest}"


def _outside_jax_cache() -> AbstractContextManager:
    """Return a scope in which this thread writes nothing to JAX's own cache."""
    from jax._src import config

    return config.persistent_cache_min_compile_time_secs(1e9)


@contextmanager
def _silenced_xla_log() -> Iterator[None]:
    """Silence XLA's log. With AVX-512, it falsely warns of SIGILL for each program it loads."""
    from jaxlib.utils import absl_set_min_log_level

    if jax.config.values.get("jax_logging_level") not in (None, "NOTSET"):
        yield
        return
    absl_set_min_log_level(3)
    try:
        yield
    finally:
        absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")))


def _load(path: Path) -> Any:
    """Return a stored program, or None if there is none that JAX can read."""
    if (content := store.read(path)) is not None:
        with suppress(Exception), _silenced_xla_log():
            from jax.experimental.serialize_executable import deserialize_and_load

            if b"lapack_" in content:
                # JAX binds LAPACK only while it lowers a call to it, and an unbound call crashes.
                # Lowering any one routine binds them all.
                jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
            code, inputs, outputs = pickle.loads(content)
            return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    return None


def _save(path: Path, program: Any) -> None:
    with suppress(Exception):  # Then it is compiled again next time.
        from jax.experimental.serialize_executable import serialize

        store.write(path, pickle.dumps(serialize(program)))
