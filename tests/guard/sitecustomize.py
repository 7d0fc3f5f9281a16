"""Python runs this at start-up in every child process of the tests, by way of PYTHONPATH."""

import gc

import loopback_guard

loopback_guard.install()
gc.set_threshold(100_000)  # each worker then starts half a second sooner
