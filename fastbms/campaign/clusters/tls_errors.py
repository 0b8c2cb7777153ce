"""Keeps one broken TLS connection from breaking all the others.

Recent Pythons leave a broken pipe in OpenSSL's list of errors for the thread. The next read of any other connection
there then fails with it, so a worker that leaves could cut the run off from its own scheduler.
"""

import contextlib
import functools
import ssl
from typing import Any


@functools.cache
def isolate_tls_errors() -> None:
    """Empty that list whenever a connection closes. Python does so after refusing a cipher, and offers no other way."""
    from tornado.iostream import SSLIOStream

    close, spare = SSLIOStream.close, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    def close_and_forget(stream: SSLIOStream, *arguments: Any, **named: Any) -> None:
        with contextlib.suppress(ssl.SSLError):
            spare.set_ciphers("no such cipher")
        close(stream, *arguments, **named)

    SSLIOStream.close = close_and_forget  # type: ignore[method-assign, assignment]
