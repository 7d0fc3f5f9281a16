"""Rounds in which a run is killed, stopped or starved of disk, while an earlier volume is in place.

A round's seed chooses its store, its fault and its moment. In process, the moment is one of the
run's own changes to the store, so that the short steps of publishing are hit as often as any other.
On Ray it is a time, and the fault may hit the driver, a worker or the raylet.
"""

import contextlib
import functools
import itertools
import os
import random
import resource
import signal
import sys
import time
from pathlib import Path
from typing import NamedTuple

import fsspec
import numpy as np
import psutil
import pytest
import s3fs
import zarr

import distrecon
from tests.forked import Command, on_another_host, without_drawing
from tests.processes import alive, as_flags, assert_all_end, wait_for
from tests.scans import relative_error

OPTIONS = {"iterations": 6, "tolerance": 0, "block_size": 4, "checkpoint_every": 2}
SIGNALS = {"kill": signal.SIGKILL, "terminate": signal.SIGTERM, "stop": signal.SIGSTOP}
FAULTS = (*SIGNALS, "full")
_STORES = "local", "local", "s3"  # a round on S3 takes several times as long
_IN_THE_SOLVE = 0.7
_CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir"}
_S3_CHANGES = {"put_object", "copy_object", "delete_object"}
_ON_RAY = [
    *itertools.product(["driver"], FAULTS),
    *itertools.product(["worker", "worker", "raylet"], ["kill", "stop"]),
]


class Outcome(NamedTuple):
    store: str
    victim: str
    fault: str
    exit_code: int
    found: str
    """Which volume was in place after the fault: the earlier or the new."""


class Rounds:
    def __init__(self, folder, bucket):
        self._folder, self._bucket, self._measured = Path(folder), bucket, {}
        scan = distrecon.simulate_idt(self._folder / "in", size=130, slices=2, frames=8)["scan"]
        dataset = distrecon.import_scan(scan, f"{bucket.url}/in/d.zarr")["path"]
        self._sources = {"local": scan, "s3": dataset}
        self._roots = {"local": str(self._folder), "s3": bucket.url}
        self._inputs = {store: files(f"{root}/in") for store, root in self._roots.items()}
        self._volumes = {}
        for name, options in (("earlier", {"iterations": 1}), ("new", OPTIONS)):
            with pytest.MonkeyPatch.context() as patch:
                without_drawing(patch.setattr)
                distrecon.reconstruct(scan, self._folder / name / "v.ome.zarr", **options)
            self._volumes[name] = levels(f"{self._folder}/{name}/v.ome.zarr")
        self._flag = self._folder / "full"
        bucket.is_full = self._flag.exists

    def in_process(self, seed, store=None, fault=None):
        chance = random.Random(seed)
        store, fault = store or chance.choice(_STORES), fault or chance.choice(FAULTS)
        changes, is_elsewhere = self._undisturbed(store, ())[0], chance.random() < 0.4
        strike = functools.partial(_strike, fault, self._flag, chance.choice([0, 1000, 100_000]))
        prepare = [functools.partial(_at_change, chance.randrange(changes), strike)]
        with self._round(store, 1, (), prepare + [on_another_host] * is_elsewhere) as (run, output):
            wait_for(lambda: run.is_stopped or not run.is_running)
            if run.is_stopped:
                self._while_stopped(run, store, output, is_elsewhere)
            return self._conclude(run, store, output, "driver", fault)

    def on_ray(self, seed):
        chance = random.Random(seed)
        (victim, fault), store = _ON_RAY[seed % len(_ON_RAY)], chance.choice(_STORES)
        machines = "--workers=2", f"--distribute={chance.choice(['blocks', 'volume'])}"
        seconds = self._undisturbed(store, machines)[1]
        with self._round(store, 4, machines, ()) as (run, output):
            driver = psutil.Process(run.pid)
            if chance.random() < _IN_THE_SOLVE:  # starting takes most of so small a run's time
                wait_for(lambda: "Reconstructing" in run.said)
                seconds /= 10
            time.sleep(0.9 * seconds * chance.random())
            wait_for(lambda: _victims(driver, victim) or not run.is_running)
            started = _family(driver)
            with contextlib.suppress(psutil.NoSuchProcess, IndexError):  # it has just ended
                if fault == "full":
                    for each in [driver, *_victims(driver, "worker")]:
                        _strike(fault, self._flag, 100_000, each.pid)
                else:
                    chance.choice(_victims(driver, victim)).send_signal(SIGNALS[fault])
            if (victim, fault) == ("driver", "stop"):
                time.sleep(6)  # longer than the time-out, which must not count against the workers
                self._while_stopped(run, store, output, is_elsewhere=False)
            outcome = self._conclude(run, store, output, victim, fault)
            assert_all_end(started)
            return outcome

    def _undisturbed(self, store, machines):
        """Return how many changes a run makes to its store, and its seconds."""
        if (store, machines) not in self._measured:
            counting = functools.partial(_at_change, None, functools.partial(os.write, 2, b"\0"))
            with self._round(store, 30, machines, [counting]) as (run, _):
                started = time.monotonic()
                assert run.wait() == 0, run.said
                self._measured[store, machines] = run.said.count("\0"), time.monotonic() - started
        return self._measured[store, machines]

    @contextlib.contextmanager
    def _round(self, store, timeout, machines, prepare):
        system, folder = fsspec.url_to_fs(f"{self._roots[store]}/out", use_listings_cache=False)
        if system.exists(folder):
            system.rm(folder, recursive=True)
        system.put(f"{self._folder}/earlier/", folder, recursive=True)
        output = f"{self._roots[store]}/out/v.ome.zarr"
        line = "reconstruct", self._sources[store], "-o", output, "--overwrite", *machines
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("DISTRECON_TIMEOUT", str(timeout))
            without_drawing(patch.setattr)
            with Command(*line, *as_flags(OPTIONS), prepare=[without_drawing, *prepare]) as run:
                yield run, output

    def _while_stopped(self, run, store, output, is_elsewhere):
        """Start a second run, which takes over only from another host. Then let the first go on."""
        self._found(store, output)
        try:
            self._resume(store, output)
        except distrecon.InputError as refusal:
            assert "another run" in str(refusal) and not is_elsewhere  # noqa: PT017, PT018
        run.send(signal.SIGCONT)

    def _conclude(self, run, store, output, victim, fault):
        code = run.wait()
        self._flag.unlink(missing_ok=True)
        found = self._found(store, output)
        assert "Traceback" not in run.said, run.said
        assert code in (0, 1, 2, 143, -signal.SIGTERM, -signal.SIGKILL), run.said
        assert found == "new" or code != 0, run.said
        if (victim, fault) == ("raylet", "kill"):  # Ray may take the driver with it
            assert code == 0 or "Error: " in run.said, run.said
        elif victim != "driver":
            assert code == 0, run.said
        self._resume(store, output)
        assert self._found(store, output) == "new"
        left = {name.split("/")[0] for name in files(f"{self._roots[store]}/out")}
        assert left == {"v.ome.zarr", "v.preview.png", "v.report.html", "v.settings.toml"}, run.said
        assert files(output).keys() == files(f"{self._folder}/new/v.ome.zarr").keys()
        return Outcome(store, victim, fault, code, found)

    def _resume(self, store, output):
        distrecon.reconstruct(self._sources[store], output, overwrite=True, resume=True, **OPTIONS)

    def _found(self, store, output):
        """Return which volume is in place. It must be whole, and the input intact."""
        assert files(f"{self._roots[store]}/in") == self._inputs[store]
        found = levels(output)
        assert np.array_equal(distrecon.read_volume(output).values, found[0])
        (name,) = (
            name
            for name, expected in self._volumes.items()
            if all(relative_error(*pair) < 1e-4 for pair in zip(found, expected, strict=True))
        )
        assert distrecon.info(output)["iterations"] == (1 if name == "earlier" else 6)
        return name


def files(location):
    """Return the contents or the hash of each file below a folder, by its path within that."""
    system, path = fsspec.url_to_fs(str(location), use_listings_cache=False)
    found = system.find(path, detail=True).items()
    regular = ((each, facts) for each, facts in found if not facts.get("islink"))
    return {
        each.removeprefix(f"{path}/"): facts.get("ETag") or system.cat_file(each)
        for each, facts in regular
    }


def levels(volume):
    """Read a pyramid as any viewer would, by its OME metadata."""
    group = zarr.open_group(volume, mode="r")
    return [group[each["path"]][:] for each in group.attrs["ome"]["multiscales"][0]["datasets"]]


def _at_change(number, act):
    """Act just before this process's change to a store that has this number, or before each."""
    changes, call = itertools.count(), s3fs.S3FileSystem._call_s3

    def count():
        if number in (None, next(changes)):
            act()

    def audit(event, arguments):
        path = str(arguments[0]) if arguments else ""
        if event in _CHANGES or (event == "open" and "/out/" in path and arguments[2] & 3):
            count()

    def counted(system, method, *arguments, **options):
        if method in _S3_CHANGES:
            count()
        return call(system, method, *arguments, **options)

    sys.addaudithook(audit)
    s3fs.S3FileSystem._call_s3 = counted


def _strike(fault, flag, room, pid=0):
    if fault == "full":  # from now on the system refuses to let any file grow beyond `room`
        os.close(os.open(flag, os.O_CREAT))
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (room, room))
    else:
        os.kill(os.getpid(), SIGNALS[fault])


def _family(driver):
    try:
        return driver.children(recursive=True)
    except psutil.NoSuchProcess:
        return []


def _victims(driver, kind):
    if kind == "driver":
        return [driver]
    lines = alive(_family(driver)).items()
    if kind == "raylet":
        return [process for process, line in lines if line.split(" ")[0].endswith("/raylet")]
    return [process for process, line in lines if line.startswith("ray::") and "Actor" in line]
