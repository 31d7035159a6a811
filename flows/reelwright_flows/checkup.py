"""The checks of `reelwright doctor`. Each does the real thing in small, and says how to mend what fails."""

import io
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Literal

from reelwright.errors import ReelwrightError, StoreError
from reelwright.job.process.devices import cuda_fault, has_gpu
from reelwright.settings import Settings
from reelwright.store import ABSENT, ConflictError, Store, open_store
from reelwright.store.layout import WORK
from reelwright_flows.console.summary import counted
from reelwright_flows.orchestration.server import PrefectServer, configured_api

DECODERS = "ffv1 prores dnxhd v210 jpeg2000 mpeg2video h264 hevc dvvideo vp9 dpx tiff png mjpeg exr"
ENCODERS = "ffv1 prores_ks libx264 dpx tiff exr aac"
GIB = 2**30


@dataclass(frozen=True)
class Finding:
    subject: str
    ok: bool
    detail: str


def examine(settings: Settings, sources: Sequence[str], dest: str | None, address: str | None) -> Iterator[Finding]:
    checks: list[tuple[str, Callable[[], str]]] = [("devices", check_devices), ("codecs", check_codecs)]
    checks += [("source", partial(check_source, open_store(source, settings.storage))) for source in sources]
    store = open_store(dest, settings.storage) if dest else None
    if store:
        checks.append(("dest", partial(check_dest, store)))
    checks += [("prefect", check_prefect), ("ray", partial(check_cluster, settings, sources, store, address))]
    for subject, check in checks:
        try:
            yield Finding(subject, True, check())
        except ReelwrightError as error:
            yield Finding(subject, False, str(error))


def check_devices() -> str:
    import psutil
    import torch

    from reelwright.job.process.cores import usable_cores

    machine = f"{counted(usable_cores(), 'core')}, {psutil.virtual_memory().total / GIB:.0f} GiB"
    if not has_gpu():
        return f"{machine}, no GPU"
    if fault := cuda_fault():
        raise ReelwrightError(f"There is a GPU, but {fault}")
    cards = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
    return ", ".join([machine, *(f"{card.name} ({card.total_memory / GIB:.0f} GiB)" for card in cards)])


def check_codecs() -> str:
    import av
    import numpy as np

    def is_missing(name: str, mode: Literal["r", "w"]) -> bool:
        try:
            av.Codec(name, mode)
        except ValueError:
            return True
        return False

    advice = "Run: pip install --force-reinstall --only-binary av av"
    missing = [f"{name} decoder" for name in DECODERS.split() if is_missing(name, "r")]
    missing += [f"{name} encoder" for name in ENCODERS.split() if is_missing(name, "w")]
    if missing:
        raise ReelwrightError(f"PyAV has no {', '.join(missing)}. {advice}")
    picture, file = np.arange(4096, dtype=np.uint8).reshape(64, 64), io.BytesIO()
    with av.open(file, "w", format="matroska") as container:
        stream = container.add_stream("ffv1", 24, width=64, height=64, pix_fmt="gray")
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(picture, "gray")), *stream.encode()])
    with av.open(io.BytesIO(file.getvalue()), "r") as written:
        if not np.array_equal(next(written.decode(video=0)).to_ndarray(), picture):
            raise ReelwrightError(f"FFV1 does not give back what it was given. {advice}")
    return f"PyAV {av.__version__} has all that are needed, and FFV1 is lossless"


def _first_file(store: Store) -> str:
    entry = store.stat("") or next((entry for entry in store.list() if not entry.cold), None)
    if not entry:
        raise StoreError(f"{store.url} holds no file that can be read. Check the path, and thaw cold objects.")
    return entry.key


def check_source(store: Store) -> str:
    store.check()
    with store.open(_first_file(store)) as file:
        file.read(1)
    return f"{store.url} can be listed and read"


def check_dest(store: Store) -> str:
    store.check()
    key = f"{WORK}/doctor-{secrets.token_hex(4)}"
    first = store.write(key, b"1", ABSENT)
    try:
        store.write(key, b"2", first)
        for stale in (ABSENT, first):
            with suppress(ConflictError):
                store.write(key, b"3", stale)
        if store.read(key)[0] != b"2":
            advice = "Upgrade the server; until then, never let two runs overlap"
            raise StoreError(f"{store.url} ignores conditional writes, which keep runs apart. {advice}.")
        store.discard_unfinished(key)
    finally:
        store.delete([key])
    free = store.free_bytes()
    return f"{store.url} takes conditional writes" + ("" if free is None else f", {free / GIB:,.0f} GiB free")


def check_prefect() -> str:
    if not configured_api():
        return f"Prefect {version('prefect')}; a run starts its own server, as PREFECT_API_URL is not set"
    with PrefectServer() as server:
        server.start()
    return "the server answers and accepts the credentials"


def check_cluster(settings: Settings, sources: Sequence[str], dest: Store | None, address: str | None) -> str:
    from reelwright_flows.cluster.connection import ray_session

    with ray_session(address) as shared, ExitStack() as stack:
        from reelwright_flows.cluster.actor import Setup
        from reelwright_flows.cluster.node_check import NodeCheck, ask_every_node, marked
        from reelwright_flows.cluster.ray_fleet import RayFleet, cluster_device, live_nodes

        mark = stack.enter_context(marked(dest, f"doctor-{secrets.token_hex(4)}")) if dest and shared else None
        stores = [open_store(source, settings.storage) for source in sources if shared]
        node_check = NodeCheck(version("reelwright"), mark, [(store, _first_file(store)) for store in stores])
        answers = ask_every_node(lambda: node_check() or _fault_of_node())
        if faults := [f"Node {name}: {answer}" for name, answer in answers if answer]:
            raise ReelwrightError(" ".join(faults))
        device = cluster_device(settings.cluster, shared)
        workers = RayFleet(device, Setup(device, settings.cluster)).capacity()
        room = f"{counted(len(live_nodes()), 'node')} with room for {counted(workers, 'worker')}"
        return room if shared else f"an embedded cluster starts: {room}"


def _fault_of_node() -> str | None:
    try:
        check_devices()
        check_codecs()
    except ReelwrightError as error:
        return str(error)
    return None
