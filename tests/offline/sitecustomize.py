"""Refuse every connection but loopback. Each Python that the tests start imports this first."""

import ipaddress
import os
import sys


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "localhost")


def refuse_other_hosts(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event == "socket.getaddrinfo":
        host = arguments[0]
    else:
        return
    if not is_loopback(host):
        # It is no OSError, which a download would take for a reason to try again.
        raise RuntimeError(f"a test tried to reach {host}; only loopback is allowed")


# A proxy on loopback would lead anywhere.
for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[name]
sys.addaudithook(refuse_other_hosts)
