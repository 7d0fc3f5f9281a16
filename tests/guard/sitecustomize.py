"""Python runs this at start-up in every child process of the tests, by way of PYTHONPATH."""

import loopback_guard

loopback_guard.install()
