import sys

import pytest
from helpers import python

# These raise the events that a connection would, and open no socket.
EVENTS = [("socket.connect", None, ("192.0.2.1", 443)), ("socket.getaddrinfo", "data.invalid", 443)]


@pytest.mark.parametrize("event", EVENTS)
def test_only_loopback_can_be_reached(event):
    with pytest.raises(RuntimeError, match="only loopback"):
        sys.audit(*event)
    sys.audit("socket.connect", None, ("127.0.0.1", 80))


def test_a_child_process_has_the_same_guard():
    code = f"import sys\ntry: sys.audit(*{EVENTS[0]})\nexcept RuntimeError as error: print(error)"
    assert "only loopback" in python(code)
