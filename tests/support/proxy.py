"""A TCP proxy on loopback that counts the bytes that pass."""

import socket
import threading
from contextlib import suppress


class CountingProxy:
    """`bytes` counts both directions."""

    def __init__(self, target):
        host, _, port = target.rpartition(":")
        self._behind, self._listener = (host, int(port)), socket.create_server(("127.0.0.1", 0))
        self._counts = []
        self.target = f"127.0.0.1:{self._listener.getsockname()[1]}"

    @property
    def bytes(self):
        return sum(count for (count,) in self._counts)

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(self._behind)
                for end in ends:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for source, sink in (ends, ends[::-1]):
                    threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source, sink):
        self._counts.append(count := [0])
        with source, suppress(OSError):
            while data := source.recv(1 << 20):
                count[0] += len(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
