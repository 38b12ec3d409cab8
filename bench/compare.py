"""Measures Fano beside Garage and Ceph in one run, and prints the tables of docs/performance.md."""

import argparse
import hashlib
import json
import random
import shutil
import signal
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from stores import Ceph, Fano, Garage, Store, fetch, run, until

MIB, GIB = 1 << 20, 1 << 30
LOADS = [("32MiB", 4), ("1MiB", 8), ("4KiB", 16)]
S = TypeVar("S", bound=Store)


@dataclass
class Figure:
    requests_per_second: float
    mib_per_second: float
    cpu_seconds_per_gib: float
    latency_ms: dict[str, float]


@contextmanager
def folder_for(kind: type[S]) -> Iterator[S]:
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store = kind(Path(folder) / "store")
        try:
            yield store
        finally:
            store.kill()
    # So that one store's deletions are not paid for by the next.
    run("sync")


def load(store: Store, operation: str, size: str, concurrency: int, objects: int | None = None) -> Figure:
    amount = ["--objects", objects] if objects else ["--duration", f"{options.seconds}s"]
    flags = ["--operations", operation, "--size", size, "--concurrency", concurrency, "--keep", "--json", *amount]
    before = store.cpu_seconds()
    [result] = json.loads(run(options.fano, "bench", "--endpoint", store.endpoint, *flags))["results"]
    cpu = (store.cpu_seconds() - before) / max(result["bytes"], 1) * GIB
    return Figure(result["requests_per_second"], result["bytes_per_second"] / MIB, cpu, result["latency_ms"])


def row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:,.0f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def md5_seconds_per_gib() -> float:
    contents, began = bytes(64 * MIB), time.process_time()
    for _ in range(16):
        hashlib.md5(contents)
    return time.process_time() - began


def every_load(store: Store) -> dict[str, Figure]:
    return {
        f"{verb.upper()} {size}": load(store, verb, size, count) for size, count in LOADS for verb in ("put", "get")
    }


def throughput() -> None:
    figures = {}
    with folder_for(Fano) as fano:
        fano.start(options.fano)
        figures["Fano"] = every_load(fano)
        fano.kill("node0", "node1")
        degraded = load(fano, "get", *LOADS[0])
    if options.garage:
        with folder_for(Garage) as garage:
            garage.start(options.garage)
            figures["Garage"] = every_load(garage)
    if options.ceph:
        with folder_for(Ceph) as ceph:
            ceph.start()
            load(ceph, "put", "1", 1, 1)  # The first request makes its pools.
            figures["Ceph"] = every_load(ceph)

    md5 = md5_seconds_per_gib()
    heading("work", *figures, "Fano to the faster peer", "Fano's CPU to MD5's")
    for work, ours in figures["Fano"].items():
        is_small = "KiB" in work
        rates = [peer[work].requests_per_second if is_small else peer[work].mib_per_second for peer in figures.values()]
        ratio = f"{rates[0] / max(rates[1:]):.1f}x" if rates[1:] else ""
        cpu = "" if is_small else f"{ours.cpu_seconds_per_gib / md5:.2f}x"
        row(f"{work}, {'requests' if is_small else 'MiB'}/s", *rates, ratio, cpu)
    share = degraded.mib_per_second / figures["Fano"]["GET 32MiB"].mib_per_second
    print(f"\nMD5 takes {md5:.2f} CPU s/GiB. With two nodes dead, GET 32MiB runs at {share:.0%} of its healthy rate.")


def repair() -> None:
    heading("store", "MiB rebuilt", "MiB/s", "bytes read for each")
    for code, nodes in [("hamming:4,5", 12), ("rs:6,2", 12), ("pg:4", 23), ("rs:11,5", 23)]:
        with folder_for(Fano) as fano:
            fano.start(options.fano, code, nodes)
            load(fano, "put", "32MiB", 4, 96)
            seconds, rebuilt, _ = fano.rebuild()
            read = fano.node_total('fano_node_read_bytes_total{purpose="repair"}')
            row(f"`{code}`", rebuilt / MIB, rebuilt / MIB / seconds, f"{read / rebuilt:.2f}")
    if options.ceph:
        with folder_for(Ceph) as ceph:
            ceph.start()
            load(ceph, "put", "32MiB", 4, 96)
            time.sleep(5)  # Its statistics lag.
            seconds, rebuilt = ceph.rebuild()
            row("Ceph, ISA 6+2", rebuilt / MIB, rebuilt / MIB / seconds, "not measured")


def memory() -> None:
    heading("PUT and GET of", "server, peak MiB", "largest node")
    for size, streams, objects in [("256MiB", 4, 8), ("16MiB", 256, 256), ("1GiB", 1, 1), ("10GiB", 1, 1)]:
        with folder_for(Fano) as fano:
            fano.start(options.fano)
            load(fano, "put", size, streams, objects)
            load(fano, "get", size, streams)
            nodes = max(fano.peak_mib(name) for name in fano.processes if name != "server")
            row(f"{size} objects, {streams} at once", fano.peak_mib("server"), nodes)


def growth() -> None:
    heading("4KiB objects", "PUT/s", "GET/s", "pages of LIST/s", "shards rebuilt/s")
    for objects in (20_000, 200_000):
        with folder_for(Fano) as fano:
            fano.start(options.fano)
            load(fano, "put", "4KiB", 512, objects - 5000)
            figures = [
                load(fano, "put", "4KiB", 16, 5000),
                load(fano, "get", "4KiB", 16),
                load(fano, "list", "4KiB", 4),
            ]
            seconds, _, shards = fano.rebuild()
            row(f"{objects:,}", *(figure.requests_per_second for figure in figures), shards / seconds)


def small() -> None:
    heading("4KiB objects under", "PUT/s", "GET/s", "shard bytes for each byte")
    for code in ("hamming:4,5", "replica:3"):
        with folder_for(Fano) as fano:
            fano.start(options.fano, code)
            figures = [load(fano, "put", "4KiB", 16, 2000), load(fano, "get", "4KiB", 16)]
            stored = fano.node_total("fano_node_stored_bytes")
            row(f"`{code}`", *(figure.requests_per_second for figure in figures), f"{stored / 2000 / 4096:.2f}")


def inline() -> None:
    heading("`--inline-max`", "PUT 32MiB, MiB/s", "GET", "largest node, peak MiB")
    for inline_max in ("4KiB", "all"):
        with folder_for(Fano) as fano:
            fano.start(options.fano, inline_max=inline_max)
            figures = [load(fano, "put", "32MiB", 4, 32), load(fano, "get", "32MiB", 4)]
            nodes = max(fano.peak_mib(name) for name in fano.processes if name != "server")
            row(f"`{inline_max}`", *(figure.mib_per_second for figure in figures), nodes)


def patch() -> None:
    def seconds(contents: bytes, offset: int | None = None) -> float:
        began = time.monotonic()
        fetch(f"{Fano.endpoint}/patched/object", contents, offset)
        return time.monotonic() - began

    heading("1 GiB under", "upload, s", "4 KiB patch, ms", "ratio", "KiB read from nodes", "sent to them")
    chance = random.Random(1)
    contents = chance.randbytes(64 * MIB) * 16
    for code, nodes in [("hamming:4,5", 12), ("pg:3", 14), ("pg:4", 23), ("rs:6,4", 12)]:
        with folder_for(Fano) as fano:
            fano.start(options.fano, code, nodes)
            fetch(f"{fano.endpoint}/patched", b"")
            upload = seconds(contents)
            typical = statistics.median(
                seconds(chance.randbytes(4096), place * 4096) for place in chance.sample(range(GIB // 4096), 200)
            )
            moved = [fano.node_total(f'fano_node_{way}_bytes_total{{purpose="update"}}') for way in ("read", "written")]
            row(
                f"`{code}`",
                f"{upload:.1f}",
                f"{typical * 1e3:.1f}",
                f"{upload / typical:,.0f}x",
                *(f"{amount / 200 / 1024:.1f}" for amount in moved),
            )


def frozen() -> None:
    heading("GET of", "healthy p99, ms", "slowest as the node freezes", "p99 after that")
    for size, count in LOADS:
        with folder_for(Fano) as fano:
            fano.start(options.fano, dead_after="10m")
            load(fano, "put", size, count)
            healthy = load(fano, "get", size, count)
            threading.Timer(options.seconds / 2, fano.processes["node0"].send_signal, [signal.SIGSTOP]).start()
            freezing, after = load(fano, "get", size, count), load(fano, "get", size, count)
            row(size, healthy.latency_ms["p99"], freezing.latency_ms["max"], after.latency_ms["p99"])


def catalog() -> None:
    heading("in etcd, objects of", "stored", "catalog bytes for each", "MiB for each TiB")
    for size, each, objects in [("4KiB", 4096, 20_000), ("32MiB", 32 * MIB, 128), ("1GiB", GIB, 6)]:
        with folder_for(Fano) as fano:
            fano.start(options.fano, etcd=True)
            before = fano.etcd_bytes()
            load(fano, "put", size, 64 if each < MIB else 3, objects)
            grown = (fano.etcd_bytes() - before) / objects
            row(size, f"{objects:,}", grown, grown / each * MIB)
    heading("4KiB objects, catalog in", "PUT/s", "GET/s", "pages of LIST/s")
    for engine in ("sled", "etcd"):
        with folder_for(Fano) as fano:
            fano.start(options.fano, etcd=engine == "etcd")
            figures = [load(fano, "put", "4KiB", 16, 3000), load(fano, "get", "4KiB", 16)]
            figures.append(load(fano, "list", "4KiB", 4))
            row(engine, *(figure.requests_per_second for figure in figures))


def start() -> None:
    with folder_for(Fano) as fano:
        began = time.monotonic()
        fano.spawn("dev", options.fano, "dev", "--dir", fano.folder / "dev", "--port", 19000)
        until(lambda: fetch(f"{fano.endpoint}/first", b"") == "", 10)
        until(lambda: fetch(f"{fano.endpoint}/first/object", b"contents") == "", 10)
        print(f"\n`fano dev` has taken its first PUT {time.monotonic() - began:.1f} s after it starts.")
        dev: subprocess.Popen[bytes] = fano.processes.pop("dev")
        dev.terminate()
        dev.wait()


TABLES: dict[str, Callable[[], None]] = {
    table.__name__: table
    for table in (throughput, repair, memory, growth, small, inline, patch, frozen, catalog, start)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", default=list(TABLES), help=f"some of {', '.join(TABLES)}")
parser.add_argument("--fano", type=Path, default=Path("target/release/fano"))
parser.add_argument("--garage", type=Path, default=shutil.which("garage"), help="its binary, if not on the PATH")
parser.add_argument("--ceph", action=argparse.BooleanOptionalAction, default=bool(shutil.which("radosgw")))
parser.add_argument("--scratch", type=Path, default=Path("target"), help="a folder on the disk to measure")
parser.add_argument("--seconds", type=int, default=10, help="of each load")
options = parser.parse_args()
if unknown := set(options.tables) - set(TABLES):
    parser.error(f"there is no table {unknown.pop()}")
options.scratch = options.scratch.resolve()
for name in options.tables:
    TABLES[name]()
