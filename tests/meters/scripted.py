"""A TCP server on loopback that answers as a test says, for the faults that no real server has on demand."""

import socketserver
import threading
import time
from contextlib import contextmanager, suppress


@contextmanager
def scripted(answer, tls=None):
    """Yields its port. `answer(request)` gives the chunks to send on one connection, which then closes."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), tls.wrap_socket(self.request, True) if tls else self.request as client:
                if request := client.recv(4096):
                    for chunk in answer(request):
                        client.sendall(chunk)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()


def dripping(start, drop):
    yield start
    for _ in range(1000):
        time.sleep(0.02)
        yield drop


def http_answer(body, status="200 OK", header="Server: meter"):
    return [f"HTTP/1.1 {status}\r\n{header}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()]
