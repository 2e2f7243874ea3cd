"""A process that runs the ClientApp for any site. It ends when its parent does."""

import os
import queue
import subprocess
import sys
import threading
from typing import IO, Self

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def deliver(home: bytes, content: bytes) -> bytes:
    """Give a serialised message to the ClientApp of the site at `home`, and serialise its reply."""
    from fedeeg_client.app import app
    from fedeeg_simulations.engines import internals

    message = internals.deserialise(content)
    context = internals.context(message.metadata.dst_node_id, home=os.fsdecode(home))
    return internals.serialise(app(message, context))


def _send(stream: IO[bytes], *frames: bytes) -> None:
    for frame in frames:
        stream.write(len(frame).to_bytes(8))
        stream.write(frame)
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    header = stream.read(8)
    frame = stream.read(int.from_bytes(header))
    if len(header) < 8 or len(frame) < int.from_bytes(header):
        raise EOFError
    return frame


class Worker:
    """The parent's handle. Its methods raise EOFError or OSError if the process has died."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_THREAD},
            start_new_session=True,
        )
        assert self._process.stdin
        assert self._process.stdout
        self._to, self._from = self._process.stdin, self._process.stdout

    def ready(self) -> Self:
        """Wait until it has imported everything."""
        _receive(self._from)
        return self

    def deliver(self, home: bytes, content: bytes) -> bytes:
        """As the function `deliver`, in the worker."""
        _send(self._to, home, content)
        return _receive(self._from)

    def kill(self) -> None:
        """End the process. Sites' files are written so that this is safe at any moment."""
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """Release the pipes of a killed process."""
        self._from.close()
        try:
            self._to.close()
        except BrokenPipeError:
            return


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not reach the pipe.
    jobs: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put((_receive(sys.stdin.buffer), _receive(sys.stdin.buffer)))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    import fedeeg_client.app  # noqa: F401

    _send(replies, b"ready")
    while True:
        _send(replies, deliver(*jobs.get()))


if __name__ == "__main__":
    _serve()
